"""The two phases of training, first the head and then perhaps the backbone, and their progress."""

import contextlib
import functools
import math
import sys
from typing import Any, NamedTuple

import keras
import numpy as np

from rcdh_keras import replicas
from rcdh_keras.data import loaders, pipeline
from rcdh_keras.data.collection import Collection, states_of
from rcdh_keras.data.labelling.labels import LabelStates, Sparse, dense
from rcdh_keras.models.features import inputs_of
from rcdh_keras.models.hashing_model import HashingModel
from rcdh_keras.models.training_steps import TrainingSteps
from rcdh_keras.progress import announce, progress_bar
from rcdh_keras.training.checkpoint import RunCheckpoint
from rcdh_keras.training.settings import TrainSettings
from rcdh_keras.training.split import Split

_WARM_UP_SHARE = 0.15
_PHOTOS_FOR_CLOSED_FORM, _MOST_LABEL_CELLS = 50_000, 2**27
_SHOWN = ("loss", "val_ndcg@100", "val_acg@100", "val_log_likelihood")


class Phase(NamedTuple):
    number: int
    epochs: int
    batch_size: int
    learning_rate: float
    photos: int
    loader: loaders.Loader


def tunes_blocks_first(model: HashingModel, settings: TrainSettings) -> bool:
    """Whether fine-tuning comes before the head, from cached tokens, or after it, from photos."""
    some_blocks = settings.fine_tune and settings.fine_tune_blocks is not None
    return bool(some_blocks and model.tokens and model.tokens.can_cut)


def labels_of(model: HashingModel, photos: Collection) -> LabelStates | Sparse:
    """As its method takes them."""
    scheme = model.scheme
    if scheme.takes_unknown:
        return states_of(photos, scheme.unknowns.shares)
    states = states_of(photos).for_masking()
    return states if scheme.needs_labels and states.has_unknown() else photos.sparse_labels


def augmented(model: HashingModel, photos: Collection) -> loaders.Loader:
    decoding = model.image_size, model.decoder_version
    return loaders.of_photos(photos.paths, labels_of(model, photos), *decoding, augment=True)


def fit_phases(
    model: HashingModel,
    split: Split,
    settings: TrainSettings,
    checkpoint: RunCheckpoint,
    callbacks: list[keras.callbacks.Callback],
) -> None:
    """Train from wherever `checkpoint` stands, and leave the best weights in `model`."""
    method = model.settings
    photos, features = inputs_of(model, split.train)
    labels = labels_of(model, photos)
    if model.scheme.closed_form:
        tags = labels if model.scheme.needs_labels else photos.sparse_labels[:, :0]
        count = min(_PHOTOS_FOR_CLOSED_FORM, _MOST_LABEL_CELLS // max(tags.shape[1], 1))
        rows = np.random.default_rng(settings.seed).permutation(len(photos))[:count]
        model.solve(features(rows), dense(tags[rows]), settings.seed)
        return
    fit = functools.partial(fit_phase, model, settings, checkpoint, callbacks)
    if checkpoint.phase == 0:
        loader = loaders.of_features(features, labels)
        fit(Phase(0, method.epochs, method.batch_size, method.learning_rate, len(photos), loader))
    if settings.fine_tune and not tunes_blocks_first(model, settings):
        model.unfreeze(settings.fine_tune_blocks, settings.backbone_rate)
        loader = augmented(model, photos)
        sizes = settings.fine_tune_epochs, settings.fine_tune_batch_size
        fit(Phase(1, *sizes, settings.fine_tune_rate, len(photos), loader))


def fit_phase(
    model: TrainingSteps,
    settings: TrainSettings,
    checkpoint: RunCheckpoint,
    callbacks: list[keras.callbacks.Callback],
    phase: Phase,
) -> None:
    steps = math.ceil(phase.photos / phase.batch_size)
    warm_up = int(_WARM_UP_SHARE * steps * phase.epochs)
    schedule = keras.optimizers.schedules.CosineDecay(
        phase.learning_rate / 25,
        steps * phase.epochs - warm_up,
        warmup_target=phase.learning_rate,
        warmup_steps=max(warm_up, 1),
    )
    with replicas.scope(model):
        optimizer = keras.optimizers.AdamW(schedule, weight_decay=model.settings.weight_decay)
        model.compile(optimizer, jit_compile=settings.jit_compile or "auto")
        patience = settings.patience or max(phase.epochs // 2, 5)
        first = checkpoint.begin_phase(model, phase.number, patience)
    last = checkpoint.phase_start + phase.epochs
    try:
        if first is not None and first < last:
            sizes = phase.photos, phase.batch_size
            model.fit(
                pipeline.for_a_run(phase.loader, *sizes, settings.seed, range(first, last)),
                shuffle=False,
                initial_epoch=first,
                epochs=last,
                steps_per_epoch=steps,
                callbacks=callbacks,
                verbose=0,
            )
    finally:
        checkpoint.restore_best()


# Shows training as it goes.


class EpochLog(keras.callbacks.Callback):
    """A bar within each epoch and a line after it, on standard error."""

    def __init__(self, queries: int = 0, gallery: int = 0, after: int = 0) -> None:
        """`gallery` counts the training photos that are searched; 0 if the queries are.

        Args:
            after: How many epochs came before, and are not to be counted.
        """
        super().__init__()
        self._queries, self._gallery, self._after = queries, gallery, after
        self.bar = contextlib.ExitStack()

    def on_train_begin(self, logs: Any = None) -> None:
        if self._queries:
            whom = f"{self._gallery:,} training photos" if self._gallery else "each other"
            announce(f"After each epoch, {self._queries:,} validation photos search {whom}.")

    def on_epoch_begin(self, epoch: int, logs: Any = None) -> None:
        self._title = f"Epoch {epoch + 1 - self._after}/{self.params['epochs'] - self._after}"
        self._advance = self.bar.enter_context(
            progress_bar(self._title, self.params["steps"], "steps")
        )

    def on_train_batch_end(self, batch: int, logs: Any = None) -> None:
        self._advance(1)

    def on_epoch_end(self, epoch: int, logs: dict[str, Any]) -> None:
        self.bar.close()
        shown = [name for name in _SHOWN if name in logs]
        print(
            self._title, *(f"{name} {logs[name]:.4f}" for name in shown), sep="  ", file=sys.stderr
        )
