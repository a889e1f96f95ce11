"""Fine-tunes a transformer's last blocks on the cached output of the others.

A linear classifier of the labels trains them, and the method's head comes afterwards. A head that
is trained first knows its photos by heart, and then has little left to teach the blocks.
"""

import functools
from collections.abc import Callable
from types import MappingProxyType
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from rcdh_keras.backbones.layout import unfreeze
from rcdh_keras.backbones.readout import TokenReader
from rcdh_keras.data import pipeline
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
from rcdh_keras.training.phases import EpochLog, Phase, fit_phase, labels_of
from rcdh_keras.training.settings import TrainSettings
from rcdh_keras.training.split import Split

MONITOR = "val_log_likelihood"
_CLASSIFIER_EPOCHS, _CLASSIFIER_BATCH, _CLASSIFIER_RATE = 5, 128, 3e-3
_DROPOUT, _PHOTOS_A_BATCH = 0.3, 32


def tokens_in_the_first_pass(model: HashingModel, split: Split, settings: Any) -> list[Tokens]:
    fit = len(split.train) + len(split.validation) <= most_photos_with_tokens(model)
    return [Tokens(model, settings.fine_tune_blocks)] if fit else []


def tune_blocks(
    model: HashingModel,
    split: Split,
    settings: TrainSettings,
    checkpoint: RunCheckpoint,
    chief: bool,
) -> bool:
    """Leaves the backbone frozen again. Returns whether it holds tuned weights."""
    blocks: Any = settings.fine_tune_blocks
    most = max(most_photos_with_tokens(model) - len(split.validation), _PHOTOS_A_BATCH)
    photos = split.train.subset(states_of(split.train).any_known())
    photos = photos if len(photos) <= most else photos.split(most, settings.seed)[1]
    announce(f"Fine-tuning the backbone's last {blocks} blocks on {len(photos):,} photos.")
    cache = FeatureCache(model, [Tokens(model, blocks)])
    tokens = cache.features(photos)
    photos, pooled = features_of(model, tokens.photos)
    held_out = cache.features(split.validation) if split.validation.labelled().any() else None
    with model.distribute_strategy.scope():
        tuner = _Tuner(model, blocks, photos, pooled)

    def fit(phase: Phase, validation: Lookup | None, *more: keras.callbacks.Callback) -> None:
        scores = [_Likelihood(held_out.photos, validation)] if held_out and validation else []
        fit_phase(tuner, settings, checkpoint, [*scores, checkpoint, *more], phase)

    def batches(inputs: Lookup) -> Callable[[tf.data.Dataset], tf.data.Dataset]:
        return functools.partial(pipeline.feature_batches, inputs, labels_of(model, photos))

    if checkpoint.phase == 0:
        sizes = _CLASSIFIER_EPOCHS, _CLASSIFIER_BATCH, _CLASSIFIER_RATE
        validation = features_of(model, held_out.photos)[1] if held_out else None
        fit(Phase(0, *sizes, len(photos), batches(pooled)), validation)
    unfreeze(tuner.backbone, blocks)
    tuner.backbone_rate = settings.backbone_rate
    sizes = settings.fine_tune_epochs, settings.fine_tune_batch_size, settings.fine_tune_rate
    halves = batches(functools.partial(_with_half_of_the_patches, tokens, model.tokens.leading))
    log = EpochLog(after=checkpoint.phase_start if checkpoint.phase else len(checkpoint.history))
    with log.bar:
        fit(Phase(1, *sizes, len(photos), halves), held_out, *([log] if chief else []))
    tuner.backbone.trainable = False
    if checkpoint.best_epoch <= checkpoint.phase_start:
        announce("Fine-tuning scored lower on the validation photos, so the backbone stays frozen.")
        return False
    _fill_the_cache(model, cache, [photos, split.validation], split, blocks)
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

    def outputs(self, features: tf.Tensor, training: bool = False) -> Tensors:
        return {"logits": self.logits(self._drop(self.norm(features), training=training))}

    def terms(
        self, features: tf.Tensor, labels: tf.Tensor, training: bool
    ) -> tuple[Tensors, tf.Tensor]:
        logits = self.outputs(features, training)["logits"]
        return {"label": tag_loss(labels, logits, self.completeness, self.unknowns)}, logits


class _Tuner(TrainingSteps):
    """The backbone under that classifier. It takes pooled features, or tokens."""

    scheme: _Classifier
    backbone: keras.Model
    vector_width, objective, backbone_rate = 0, None, 1.0

    def __init__(
        self, model: HashingModel, blocks: int, photos: Collection, pooled: Lookup
    ) -> None:
        super().__init__(autocast=False, dtype=model.dtype_policy)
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

    def features(self, inputs: tf.Tensor, training: bool = False) -> tf.Tensor:
        return inputs if len(inputs.shape) == 2 else self._reader.from_block(inputs, self._blocks)


class _Likelihood(keras.callbacks.Callback):
    """Logs that of the validation photos' tags."""

    def __init__(self, photos: Collection, inputs: Lookup) -> None:
        super().__init__()
        self._labels, self._inputs = photos.sparse_labels, inputs
        self._losses = tf.function(self._of_a_batch, reduce_retracing=True)

    def on_epoch_end(self, epoch: int, logs: dict[str, Any]) -> None:
        rows = np.arange(self._labels.shape[0])
        losses = [
            self._losses(self._inputs(batch), self._labels[batch].toarray().astype(np.float32))
            for batch in np.split(rows, rows[_PHOTOS_A_BATCH::_PHOTOS_A_BATCH])
        ]
        logs[MONITOR] = -float(np.concatenate(losses).mean())

    def _of_a_batch(self, inputs: tf.Tensor, labels: tf.Tensor) -> tf.Tensor:
        return self.model.scheme.terms(self.model.features(inputs), labels, False)[0]["label"]
