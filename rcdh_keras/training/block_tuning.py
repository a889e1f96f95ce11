"""Fine-tunes a transformer's last blocks: on a GPU from augmented photos, and on a CPU from the
cached output of the other blocks.

A linear classifier of the labels trains them, and the method's head comes afterwards. A head that
is trained first knows its photos by heart, and then has little left to teach the blocks.
"""

import functools
from types import MappingProxyType
from typing import Any

import keras
import numpy as np

from rcdh_keras import devices, replicas
from rcdh_keras.backbones.layout import layout_of, unfreeze
from rcdh_keras.backbones.readout import TokenReader
from rcdh_keras.backend import Tensor, compiled
from rcdh_keras.data import loaders
from rcdh_keras.data.collection import Collection, states_of
from rcdh_keras.layers.preprocessing import Standardize
from rcdh_keras.methods.parts.method import Method, Tensors
from rcdh_keras.methods.parts.tag_loss import tag_loss
from rcdh_keras.models.features import (
    FeatureCache,
    Features,
    Lookup,
    Tokens,
    features_of,
    most_photos_with_tokens,
)
from rcdh_keras.models.hashing_model import HashingModel
from rcdh_keras.models.input_watch import InputWatch
from rcdh_keras.models.training_steps import TrainingSteps
from rcdh_keras.progress import announce
from rcdh_keras.training.checkpoint import RunCheckpoint
from rcdh_keras.training.phases import EpochLog, Phase, augmented, fit_phase, labels_of
from rcdh_keras.training.settings import TrainSettings
from rcdh_keras.training.split import Split

MONITOR = "val_log_likelihood"
_CLASSIFIER_EPOCHS, _CLASSIFIER_BATCH, _CLASSIFIER_RATE = 5, 128, 3e-3
_DROPOUT, _PHOTOS_A_BATCH = 0.3, 32
_RATE_OF_THE_BLOCK_BEFORE = 0.8


def tokens_in_the_first_pass(model: HashingModel, split: Split, settings: Any) -> list[Tokens]:
    fit = len(split.train) + len(split.validation) <= most_photos_with_tokens(model)
    is_due = fit and not _reads_photos(model, settings)
    return [Tokens(model, settings.fine_tune_blocks)] if is_due else []


def _reads_photos(model: HashingModel, settings: Any) -> bool:
    """If all blocks train, cached tokens save nothing."""
    return bool(devices.gpu()) or settings.fine_tune_blocks >= len(layout_of(model.backbone).chain)


def tune_blocks(
    model: HashingModel,
    split: Split,
    settings: TrainSettings,
    checkpoint: RunCheckpoint,
    chief: bool,
) -> bool:
    """Leaves the backbone frozen again. Returns whether it holds tuned weights."""
    blocks: Any = settings.fine_tune_blocks
    photos = split.train.subset(states_of(split.train).any_known())
    cache = None if _reads_photos(model, settings) else FeatureCache(model, [Tokens(model, blocks)])
    most = max(most_photos_with_tokens(model) - len(split.validation), _PHOTOS_A_BATCH)
    if cache and len(photos) > most:
        photos = photos.split(most, settings.seed)[1]
    announce(f"Fine-tuning the backbone's last {blocks} blocks on {len(photos):,} photos.")
    tokens = cache and cache.features(photos)
    photos, pooled = features_of(model, tokens.photos if tokens else photos)
    held_out = split.validation
    with replicas.scope(model):
        tuner = _Tuner(model, blocks, photos, pooled)

    def validation(phase: Phase) -> loaders.Loader:
        labels = held_out.sparse_labels
        if phase.number == 0:
            return loaders.of_features(features_of(model, held_out)[1], labels)
        if cache:
            return loaders.of_features(cache.features(held_out), labels)
        decoding = model.image_size, model.decoder_version
        return loaders.of_photos(held_out.paths, labels, *decoding, augment=False)

    def fit(phase: Phase, *more: keras.callbacks.Callback) -> None:
        has_tags = held_out.labelled().any()
        scores = [_Likelihood(len(held_out), validation(phase))] if has_tags else []
        fit_phase(tuner, settings, checkpoint, [*scores, checkpoint, *more], phase)

    if checkpoint.phase == 0:
        sizes = _CLASSIFIER_EPOCHS, _CLASSIFIER_BATCH, _CLASSIFIER_RATE
        loader = loaders.of_features(pooled, labels_of(model, photos))
        fit(Phase(0, *sizes, len(photos), loader))
    unfreeze(tuner.backbone, blocks)
    tuner.backbone_rate = settings.backbone_rate
    if tokens:
        halves = functools.partial(_with_half_of_the_patches, tokens, model.tokens.leading)
        loader = loaders.of_features(halves, labels_of(model, photos))
    else:
        loader, tuner.block_decay = augmented(model, photos), _RATE_OF_THE_BLOCK_BEFORE
    sizes = settings.fine_tune_epochs, settings.fine_tune_batch_size, settings.fine_tune_rate
    log = EpochLog(after=checkpoint.phase_start if checkpoint.phase else len(checkpoint.history))
    with log.bar:
        fit(Phase(1, *sizes, len(photos), loader), *([log] if chief else []))
    tuner.backbone.trainable = False
    if checkpoint.best_epoch <= checkpoint.phase_start:
        announce("Fine-tuning scored lower on the validation photos, so the backbone stays frozen.")
        return False
    if cache:
        _fill_the_cache(model, cache, [photos, held_out], split, blocks)
    return True


def _fill_the_cache(
    model: HashingModel, tokens: FeatureCache, parts: list[Collection], split: Split, blocks: int
) -> None:
    """With the tuned features. All photos' tokens are kept if they fit, for the next such run."""
    if len({path for part in split for path in part.paths}) <= most_photos_with_tokens(model):
        parts = list(split)
    features = FeatureCache(model)
    for part in filter(len, parts):
        features.fill_from(tokens.with_problems(part)[0], blocks)


def _with_half_of_the_patches(tokens: Features, leading: int, rows: np.ndarray) -> np.ndarray:
    """That halves a step's time, and stands in for augmentation. The rows seed the choice."""
    values = tokens(rows)
    patches = leading + np.random.default_rng(rows).permutation(values.shape[1] - leading)
    return values[:, [*range(leading), *patches[: (len(patches) + 1) // 2]]]


class _Classifier(Method):
    term_weights = MappingProxyType({"label": 1.0})
    takes_unknown = True

    def make_heads(self) -> list[keras.Layer]:
        self.norm = Standardize(decay=1, per_unit=True)
        self._drop = keras.layers.Dropout(_DROPOUT, dtype="float32")
        self.logits = keras.layers.Dense(
            self.num_labels, kernel_initializer="zeros", dtype="float32"
        )
        return [self.norm, self._drop, self.logits]

    def outputs(self, features: Tensor, training: bool = False) -> Tensors:
        return {"logits": self.logits(self._drop(self.norm(features), training=training))}

    def terms(self, features: Tensor, labels: Tensor, training: bool) -> tuple[Tensors, Tensor]:
        logits = self.outputs(features, training)["logits"]
        return {"label": tag_loss(labels, logits, self.completeness, self.unknowns)}, logits


class _Tuner(TrainingSteps):
    """The backbone under that classifier. It takes pooled features, tokens or pixels."""

    scheme: _Classifier
    backbone: keras.Model
    vector_width, objective, backbone_rate = 0, None, 1.0
    block_decay = 1.0  # Of the rate, from each block to the one before it.

    def __init__(
        self, model: HashingModel, blocks: int, photos: Collection, pooled: Lookup
    ) -> None:
        super().__init__(name="tuner", autocast=False, dtype=model.dtype_policy)
        self.backbone, self.settings = model.backbone, Method.Settings()
        self._reader, self._blocks = TokenReader(model.backbone, 0), blocks
        self.scheme = _Classifier(self.settings, model.bits, model.num_labels, None)
        self.scheme.completeness = model.scheme.completeness
        self.scheme.unknowns = model.scheme.unknowns
        self.scheme.build(model.pooled_width)
        features, tagged = pooled(np.arange(len(photos))), photos.sparse_labels.sum(axis=0)
        self.scheme.norm.mean.assign(features.mean(axis=0))
        self.scheme.norm.variance.assign(features.var(axis=0))
        self.scheme.logits.bias.assign(np.log((tagged + 1) / (len(photos) - tagged + 1)))
        self.heads, self.inputs_seen = self.scheme.heads, InputWatch(model.num_labels)
        self.term_means = [keras.metrics.Mean("label_loss")]
        self.built = True

    def features(self, inputs: Tensor, training: bool = False) -> Tensor:
        if len(inputs.shape) == 4:
            return self._reader(inputs, training)
        return inputs if len(inputs.shape) == 2 else self._reader.from_block(inputs, self._blocks)

    def weight_rates(self) -> dict[int, float]:
        rates = super().weight_rates()
        for before, block in enumerate(reversed(layout_of(self.backbone).chain)):
            rate = self.backbone_rate * self.block_decay**before
            rates |= dict.fromkeys(map(id, block.trainable_variables), rate)
        return rates


class _Likelihood(keras.callbacks.Callback):
    """Logs that of the validation photos' tags."""

    def __init__(self, photos: int, loader: loaders.Loader) -> None:
        super().__init__()
        self._photos = loaders.Epochs(loader, np.arange(photos), _PHOTOS_A_BATCH, 0, shuffle=False)

    def on_train_begin(self, logs: Any = None) -> None:
        self._losses = compiled(self._of_a_batch, self.model)

    def on_epoch_end(self, epoch: int, logs: dict[str, Any]) -> None:
        batches = (self._photos.batch(0, step) for step in range(self._photos.steps))
        losses = [self._losses(inputs, labels) for inputs, labels in batches if len(labels)]
        logs[MONITOR] = -float(np.concatenate(losses).mean())

    def _of_a_batch(self, inputs: Tensor, labels: Tensor) -> Tensor:
        return self.model.scheme.terms(self.model.features(inputs), labels, False)[0]["label"]
