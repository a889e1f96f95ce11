from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, ClassVar

import keras
import numpy as np
from keras import ops

from rcdh_keras.backend import Tensor
from rcdh_keras.errors import InputError, require_choice, require_number
from rcdh_keras.layers import LabelClassifier, LabelHash, PatchScorer, RankMemory
from rcdh_keras.layers.label_start import LabelStart
from rcdh_keras.methods.parts.code_training import CodeTraining
from rcdh_keras.methods.parts.method import Method, Tensors
from rcdh_keras.methods.parts.settings import by_bits
from rcdh_keras.methods.parts.tag_loss import tag_loss, tagged_shares
from rcdh_keras.methods.registry import register
from rcdh_keras.search.relevance import RELEVANCES

# The memory is copied at each step, so with many labels it holds fewer photos.
_MEMORY_VALUES, _MEMORY_ROWS = 2**22, (2048, 16384)
_BY_RELEVANCE: dict[str, dict[str, Any]] = {
    "jaccard": {"temperature": lambda bits: 17 * (bits / 64) ** 0.35, "focus": 8},
    "any": {"temperature": 3, "focus": 2},
}


@register("label-first", tables=["main", "standard", "standard:relevance=any"])
class LabelFirst(Method):
    """A classifier gives label scores, and two small networks hash them.

    The steps of `fit` train the classifier and remember its scores. `CodeTraining` trains the two
    networks on those after each epoch, since they need many more steps than the classifier bears.
    """

    class Settings(Method.Settings):
        stages: int = 4
        epochs: int = 15
        batch_size: int = 256
        learning_rate: float = 1e-3
        weight_decay: float = 1
        # The classifier.
        hidden_units: int = 1024
        dropout: float = 0.4
        hidden_dropout: float = 0.5
        completeness: float | None = None  # Estimated, if it is None.
        use_names: bool = True  # With a backbone that has a text tower.
        # The scores for each patch, with a backbone that has patches.
        patch_grid: int = 16
        patch_units: int = 256
        # The hashing of its scores.
        relevance: str = "overlap"
        temperature: float = by_bits(lambda bits: 13 * (bits / 64) ** 0.35)
        focus: float = 14
        code_units: int = 256
        code_steps: int = 4000
        # The hashing improves to the end, by less than the validation score's noise.
        epoch_tolerance: ClassVar[float] = 0.01

        @classmethod
        def implied(cls, given: Mapping[str, Any]) -> dict[str, Any]:
            return _BY_RELEVANCE.get(str(given.get("relevance")), {})

        def for_data(self, photos: int, labels: int) -> dict[str, Any]:
            sized = super().for_data(photos, labels)
            # The classifier loses its calibration after hundreds of steps; rare labels want more.
            steps = min(600 * max(labels / 40, 1) ** 0.25, 1500)
            epochs = min(max(round(steps * sized["batch_size"] / photos), 8), 60)
            # The top 100 is a large share of a small gallery, so more than the best matches count.
            return sized | {"epochs": epochs, "focus": min(self.focus, max(photos / 500, 4))}

        def check(self) -> None:
            super().check()
            require_choice("relevance", self.relevance, RELEVANCES)
            self.require_at_least(1, "hidden_units", "patch_units", "code_units", "code_steps")
            self.require_at_least(0, "patch_grid", "temperature", "focus")
            if self.completeness is not None:
                require_number("completeness", self.completeness, 0.01, 1)

    settings: Settings
    main = "label"
    asymmetric = predicts_labels = corrects_for_missing_tags = takes_unknown = True
    term_weights = MappingProxyType({"label": 1.0})
    _grid = _depth = 0

    def make_heads(self) -> list[keras.Layer]:
        settings, num_labels = self.settings, self.num_labels
        dropouts = settings.dropout, settings.hidden_dropout
        self._classifier = LabelClassifier(
            num_labels, settings.hidden_units, *dropouts, dtype=self.dtype
        )
        self._query, self._stored = (LabelHash(self.bits, settings.code_units) for _ in range(2))
        # Emptied for each epoch, so it is neither saved nor part of the model.
        self._memory = RankMemory(int(np.clip(_MEMORY_VALUES // (2 * num_labels), *_MEMORY_ROWS)))
        return [self._classifier, self._query, self._stored]

    def most_patches(self) -> int:
        return self.settings.patch_grid

    def take_patches(self, grid: int, depth: int) -> None:
        self._grid, self._depth = grid, depth
        self._scorer = PatchScorer(self.num_labels, self.settings.patch_units, dtype=self.dtype)
        self._scorer.build((None, grid**2, depth))
        self.heads.append(self._scorer)

    def take_names(self) -> None:
        if self.settings.use_names:
            self.label_start = LabelStart(self.num_labels)
            self.heads.append(self.label_start)

    def build(self, width: int) -> None:
        scores, self._pooled_width = (None, self.num_labels), width - self._grid**2 * self._depth
        self._classifier.build((None, self._pooled_width))
        if self.label_start:
            self.label_start.build((None, self._pooled_width))
        self._query.build(scores)
        self._stored.build(scores)
        self._memory.build(scores, scores)

    def outputs(self, features: Tensor, training: bool = False) -> Tensors:
        scores = self._scores(features, self._logits(features, training))
        return self.hash_labels(scores) | {"label_scores": scores}

    def label_maps(self, features: Tensor) -> Tensor:
        shares = self._scorer.shares(self._patches(features))
        return ops.reshape(shares, [-1, self.num_labels, self._grid, self._grid])

    def _scores(self, features: Tensor, logits: Tensor) -> Tensor:
        if self.label_start:
            logits = self.label_start(features[:, : self._pooled_width], logits)
        return ops.sigmoid(logits)

    def _logits(self, features: Tensor, training: bool) -> Tensor:
        if not self._grid:
            return self._classifier(features, training=training)
        of_the_whole = self._classifier(features[:, : self._pooled_width], training=training)
        return of_the_whole + self._scorer(self._patches(features), training=training)

    def _patches(self, features: Tensor) -> Tensor:
        return ops.reshape(features[:, self._pooled_width :], [-1, self._grid**2, self._depth])

    def hash_labels(self, scores: Tensor) -> Tensors:
        return {
            "code": self._stored(scores, training=False),
            "query_code": self._query(scores, training=False),
        }

    @property
    def label_heads(self) -> list[keras.Layer]:
        return [self._query, self._stored]

    def terms(self, features: Tensor, labels: Tensor, training: bool) -> tuple[Tensors, Tensor]:
        logits = self._logits(features, training)
        scores = ops.stop_gradient(self._scores(features, logits))
        # The hashing learns from what an index stores: incomplete tags are joined by the scores.
        is_sure = tagged_shares(labels, self.completeness, self.unknowns) == 1
        stored = ops.maximum(labels, ops.where(is_sure, 0.0, scores))
        self._memory(scores, stored, training=training)
        loss = tag_loss(labels, logits, self.completeness, self.unknowns)
        return {"label": loss}, self._stored(scores, training=False)

    def check_trained(self) -> None:
        if not self._query.code_norm.weight.numpy():
            raise InputError(
                "The networks that hash the label scores are untrained, so the codes would be "
                "chance. They train at the end of each epoch of fit(), not in train_on_batch."
            )

    def trained_by_callback(self) -> list[keras.Variable]:
        return [variable for head in self.label_heads for variable in head.trainable_variables]

    def unsaved_state(self) -> list[keras.Variable]:
        return list(self._memory.variables)

    def callback(self) -> keras.callbacks.Callback:
        return CodeTraining(self.settings, self._query, self._stored, self._memory)
