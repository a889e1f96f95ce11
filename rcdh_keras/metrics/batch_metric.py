import abc
import math
from typing import Any

import keras
import tensorflow as tf

from rcdh_keras.errors import InputError, require_integer
from rcdh_keras.layers.global_batch import global_batch
from rcdh_keras.losses.label_checks import NO_LABELS, are_labels, checked
from rcdh_keras.losses.labels import common_labels, known_others
from rcdh_keras.losses.pairs import products
from rcdh_keras.losses.weights import one_a_photo


class BatchMetric(keras.metrics.Metric, abc.ABC):
    """Each photo of a batch searches the others by Hamming distance, and its top `k` is scored."""

    # Private in Keras, and the only way to tell `EarlyStopping` that higher is better.
    _direction = "up"

    def __init__(self, k: int = 10, name: str | None = None, dtype: Any = None) -> None:
        """`dtype` is accepted as by every Keras metric, but the sums are always float32."""
        self.k = require_integer("k", k, 1)
        # Not `ndcg@10`: TensorFlow refuses that name, and the callback's logs have it.
        super().__init__("float32", name or f"batch_{type(self).__name__.lower()}_at_{k}")
        self.total = self.add_variable((), "zeros", name="total")
        self.count = self.add_variable((), "zeros", name="count")

    @abc.abstractmethod
    def score(self, found: tf.Tensor, best: tf.Tensor) -> tf.Tensor:
        """For each query, from the common labels of its results and of its ideal ones, `[n, k]`."""

    def update_state(self, y_true: Any, y_pred: Any, sample_weight: Any = None) -> None:
        labels, u = (tf.cast(keras.ops.convert_to_tensor(x), tf.float32) for x in (y_true, y_pred))
        if len(labels.shape) not in (1, 2) or u.shape[1:-1] not in ([], [2]) or len(u.shape) < 2:
            raise InputError(
                f"{type(self).__name__} takes labels [batch, labels] or [batch], and relaxed codes "
                f"[batch, bits] or [batch, 2, bits]. Received: {labels.shape} and {u.shape}"
            )
        weights = tf.ones([tf.shape(u)[0]])
        weights *= 1 if sample_weight is None else one_a_photo(sample_weight)
        labels, u, weights = map(global_batch, (labels, u, weights))
        labels = checked(labels, is_sound := are_labels(labels), NO_LABELS)
        common = common_labels(labels) * (others := known_others(labels))
        k = tf.clip_by_value(tf.shape(u)[0] - 1, 1, self.k)
        found = tf.gather(common, _nearest(u, others, k), batch_dims=1)
        best = tf.math.top_k(common, k).values
        weights *= tf.cast(best[:, 0] > 0, tf.float32)
        self.total.assign_add(tf.reduce_sum(weights * self.score(found, best)))
        self.count.assign_add(tf.where(is_sound, tf.reduce_sum(weights), -math.inf))

    def result(self) -> tf.Tensor:
        if tf.executing_eagerly() and self.count == -math.inf:  # XLA could not raise it.
            raise InputError(NO_LABELS)
        return keras.ops.divide_no_nan(self.total, self.count)

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"k": self.k}


def _nearest(u: tf.Tensor, others: tf.Tensor, k: tf.Tensor) -> tf.Tensor:
    """Ties rank in the batch's order, and those that are not among `others` come last."""
    signs, size = tf.where(u > 0, 1.0, -1.0), tf.shape(u)[0]
    query, stored = (signs[:, 0], signs[:, 1]) if len(u.shape) == 3 else (signs, signs)
    agreement = tf.cast(products(query, stored), tf.int32)
    agreement -= (2 * tf.shape(u)[-1] + 1) * tf.cast(1 - others, tf.int32)
    return tf.math.top_k(agreement * size - tf.range(size), k).indices
