"""Trains the two networks that hash label scores."""

import math
from typing import Any

import keras
import numpy as np
from keras import ops

from rcdh_keras import replicas
from rcdh_keras.backend import Tensor, products
from rcdh_keras.layers import LabelHash, RankMemory
from rcdh_keras.losses import ExpectedGainLoss
from rcdh_keras.search.relevance import log_gains

_PEAK_RATE, _WEIGHT_DECAY, _WARM_UP_STEPS = 6e-3, 0.05, 10
_FIRST_SHARPNESS, _LAST_SHARPNESS = 1.0, 4.0
_STEPS_A_PHOTO, _FEWEST_STEPS = 2, 300
# A `fit` that is meant to stop early may name any number of epochs.
_MOST_EPOCHS_TO_SHARE = 60
_QUERIES, _STORED = 384, 768
# The shares of the queries that are one word, some of a photo's labels, and all of them.
_WORDS, _PARTS, _TAGS = 0.08, 0.06, 0.06
_USUAL_LABELS, _WORD_FOCUS = 4, 2


class CodeTraining(keras.callbacks.Callback):
    """After each epoch, takes its share of `code_steps` on the scores that the epoch saw.

    What it does depends only on the weights, those scores and the epoch's number. So a resumed
    run needs nothing more from it, and all replicas take the same steps.
    """

    def __init__(
        self, settings: Any, query: LabelHash, stored: LabelHash, memory: RankMemory
    ) -> None:
        super().__init__()
        self._settings, self._networks, self._memory = settings, (query, stored), memory

    def on_train_begin(self, logs: Any = None) -> None:
        with replicas.scope(self.model):
            self._trainer = _CodeTrainer(self._settings, *self._networks)
            self._trainer.compile(keras.optimizers.AdamW(weight_decay=_WEIGHT_DECAY))
            self._trainer.optimizer.build(self._trainer.trainable_variables)

    def on_epoch_begin(self, epoch: int, logs: Any = None) -> None:
        self._memory.entries.assign(ops.zeros(self._memory.entries.shape))

    def on_epoch_end(self, epoch: int, logs: dict[str, Any]) -> None:
        entries = self._memory.entries.numpy()
        scores, labels = np.split(entries[entries[:, -1] > 0, :-1], 2, axis=1)
        if not len(scores) or not self._trainer.trainable_variables:
            return
        lists = CodeLists(scores, labels, self._settings.relevance, seed=epoch)
        epochs = self.params["epochs"]
        total = min(self._settings.code_steps, max(_STEPS_A_PHOTO * len(scores), _FEWEST_STEPS))
        steps, losses = math.ceil(total / min(epochs, _MOST_EPOCHS_TO_SHARE)), []
        for variable in self._trainer.optimizer.variables:
            variable.assign(ops.zeros(variable.shape, variable.dtype))
        for step in range(steps):
            self._schedule((epoch + step / steps) / epochs, step)
            queries, stored, gains = lists.draw()
            losses.append(self._trainer.train_on_batch((queries, stored), gains))
        logs["code_loss"] = float(np.mean(losses))

    def _schedule(self, progress: float, step: int) -> None:
        warmth = min((step + 1) / _WARM_UP_STEPS, 1)
        rate = warmth * _PEAK_RATE * (1 + math.cos(math.pi * progress)) / 2
        self._trainer.optimizer.learning_rate = rate
        for network in self._networks:
            network.sharpness.assign(
                np.interp(progress, (0, 1), (_FIRST_SHARPNESS, _LAST_SHARPNESS))
            )


class _CodeTrainer(replicas.DistributableModel):
    """From queries and stored photos to the agreement of each pair's codes."""

    def __init__(self, settings: Any, query: LabelHash, stored: LabelHash) -> None:
        super().__init__(name="code_trainer", dtype="float32")
        self.query, self.stored, self.built = query, stored, True
        self._list_loss = ExpectedGainLoss(settings.temperature, settings.focus, dtype="float32")

    def call(self, scores: tuple[Tensor, Tensor], training: bool = False) -> Tensor:
        q, g = self.query(scores[0], training=training), self.stored(scores[1], training=training)
        return products(q / q.shape[1], g)

    def compute_loss(
        self, x: Any, y: Tensor, y_pred: Tensor, sample_weight: Any = None, training: bool = True
    ) -> Tensor:
        # Tagged photos outrank untagged ones, so each half is also a list of its own.
        halves = (ops.reshape(pairs, [2 * _QUERIES, -1]) for pairs in (y, y_pred))
        losses = self._list_loss.call(y, y_pred), self._list_loss.call(*halves)
        return sum(map(ops.mean, losses)) / 2 / replicas.count()


# The lists that the hashing of label scores is trained on.


class CodeLists:
    """Draws queries and stored photos of every kind that an index meets.

    Args:
        scores, labels: Of the same training photos, float32 `[n, num_labels]`. Incomplete labels
            come joined by the scores.
    """

    def __init__(self, scores: np.ndarray, labels: np.ndarray, relevance: str, seed: int) -> None:
        self._scores, self._labels, self._relevance = scores, labels, relevance
        self._are_joined = bool((labels % 1).any())
        self._random = np.random.default_rng(seed)

    def draw(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Queries; stored photos, the first half by their tags; and the log gain of each pair."""
        photos = len(self._scores)
        tagged, untagged = self._random.integers(photos, size=(2, min(_STORED // 2, photos)))
        stored = np.concatenate(
            [self._with_more_tags(self._labels[tagged]), self._scores[untagged]]
        )
        rows = self._random.integers(photos, size=_QUERIES)
        words, parts, tags = (_QUERIES * np.cumsum([_WORDS, _PARTS, _TAGS])).astype(int)
        queries = np.concatenate([self._labels[rows[:tags]], self._scores[rows[tags:]]])
        queries[words:parts] *= self._random.random(queries[words:parts].shape) < 0.5
        queries[:words] = 0
        queries[np.arange(words), self._random.integers(queries.shape[1], size=words)] = 1
        gains = log_gains(self._relevance, queries, stored)
        # A query with few labels has small gains, so it would hardly tell good from middling.
        gains *= np.sqrt(_USUAL_LABELS / np.maximum(queries.sum(axis=1, keepdims=True), 1))
        gains[:words] *= _WORD_FOCUS
        return queries, stored, gains

    def _with_more_tags(self, labels: np.ndarray) -> np.ndarray:
        """An index also meets photos that are tagged more fully than the training photos were."""
        if not self._are_joined:
            return labels
        effort = self._random.uniform(-0.5, 1.5, (len(labels), 1)).clip(0, 1)
        return np.maximum(labels, self._random.random(labels.shape) < effort * labels)
