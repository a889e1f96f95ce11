"""Trains the two networks that hash label scores."""

import math
from typing import Any

import keras
import numpy as np
import tensorflow as tf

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
        self._settings, self._query, self._stored, self._memory = settings, query, stored, memory
        self._loss = ExpectedGainLoss(
            settings.temperature, settings.focus, reduction=None, dtype="float32"
        )

    def on_train_begin(self, logs: Any = None) -> None:
        strategy = self.model.distribute_strategy
        self._variables = self._query.trainable_variables + self._stored.trainable_variables
        with strategy.scope():
            self._optimizer = keras.optimizers.AdamW(weight_decay=_WEIGHT_DECAY)
            self._optimizer.build(self._variables)

        @tf.function(input_signature=[tf.TensorSpec([None, None])] * 3)
        def step(*batch: tf.Tensor) -> tf.Tensor:
            return strategy.experimental_local_results(strategy.run(self._step, batch))[0]

        self._run_step = step

    def on_epoch_begin(self, epoch: int, logs: Any = None) -> None:
        self._memory.entries.assign(tf.zeros(self._memory.entries.shape))

    def on_epoch_end(self, epoch: int, logs: dict[str, Any]) -> None:
        entries = self._memory.entries.numpy()
        scores, labels = np.split(entries[entries[:, -1] > 0, :-1], 2, axis=1)
        if not len(scores) or not self._variables:
            return
        lists = CodeLists(scores, labels, self._settings.relevance, seed=epoch)
        epochs = self.params["epochs"]
        total = min(self._settings.code_steps, max(_STEPS_A_PHOTO * len(scores), _FEWEST_STEPS))
        steps, losses = math.ceil(total / min(epochs, _MOST_EPOCHS_TO_SHARE)), []
        for variable in self._optimizer.variables:
            variable.assign(tf.zeros(variable.shape, variable.dtype))
        for step in range(steps):
            self._schedule((epoch + step / steps) / epochs, step)
            losses.append(self._run_step(*lists.draw()))
        logs["code_loss"] = float(np.mean(losses))

    def _schedule(self, progress: float, step: int) -> None:
        warmth = min((step + 1) / _WARM_UP_STEPS, 1)
        self._optimizer.learning_rate = warmth * _PEAK_RATE * (1 + math.cos(math.pi * progress)) / 2
        for network in (self._query, self._stored):
            network.sharpness.assign(
                np.interp(progress, (0, 1), (_FIRST_SHARPNESS, _LAST_SHARPNESS))
            )

    def _step(self, queries: tf.Tensor, stored: tf.Tensor, log_gains: tf.Tensor) -> tf.Tensor:
        width = self.model.num_labels
        with tf.GradientTape() as tape:
            q = self._query(tf.ensure_shape(queries, [None, width]), training=True)
            g = self._stored(tf.ensure_shape(stored, [None, width]), training=True)
            agreement = tf.matmul(q / q.shape[1], g, transpose_b=True)
            # Tagged photos outrank untagged ones, so each half is also a list of its own.
            halves = (tf.reshape(x, [-1, tf.shape(x)[1] // 2]) for x in (log_gains, agreement))
            loss = tf.reduce_mean(self._loss(log_gains, agreement))
            loss = (loss + tf.reduce_mean(self._loss(*halves))) / 2
            share = loss / tf.distribute.get_strategy().num_replicas_in_sync
        self._optimizer.apply(tape.gradient(share, self._variables), self._variables)
        return loss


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
