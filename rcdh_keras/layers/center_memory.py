from typing import Any

import keras
import tensorflow as tf

from rcdh_keras.errors import InputError, require_integer, require_number
from rcdh_keras.losses.labels import NO_LABELS, are_classes, are_labels, checked, multi_hot, tags_of


@keras.saving.register_keras_serializable("rcdh_keras")
class CenterMemory(keras.layers.Layer):
    """One centre for each label, and the squared distances of codes to them.

    `layer(u, labels, training=)` gives float32 `[batch, num_labels]`, measured to the centres as
    they stood before the call. When training, each centre then moves, without gradients:
    `c -= alpha * sum_i y_i (c - u_i) / (sum_i y_i + epsilon)`. The sums span all replicas, and a
    batch that overflowed moves nothing.

    Args:
        num_labels: The width of `labels`.
        alpha: From 0 to 1. Higher follows the codes faster, and jumps more between batches.

    Examples:
        >>> memory = CenterMemory(num_labels=2)
        >>> memory(tf.ones((1, 4)), tf.constant([[1.0, 0.0]]), training=True).numpy().tolist()
        [[4.0, 4.0]]
        >>> memory.centers.numpy()[:, 0].round(2).tolist()
        [0.5, 0.0]

    Reference: Ma, Lu and Zhou, "Rank-Consistency Deep Hashing for Scalable Multi-Label Image
    Search", 2021.
    """

    def __init__(self, num_labels: int, alpha: float = 0.5, **kwargs: Any) -> None:
        super().__init__(**kwargs | {"dtype": "float32"})
        self.num_labels = require_integer("num_labels", num_labels, 1)
        self.alpha = require_number("alpha", alpha, 0, 1)

    def build(self, u_shape: tuple[Any, ...]) -> None:
        self.centers = self.add_weight(
            (self.num_labels, u_shape[-1]),
            "zeros",
            trainable=False,
            aggregation="only_first_replica",
            name="centers",
        )

    def call(self, u: tf.Tensor, labels: tf.Tensor, training: bool = False) -> tf.Tensor:
        labels = tf.cast(labels, tf.float32)
        if are_classes(labels, self.num_labels):
            labels = checked(labels, are_labels(labels, self.num_labels), NO_LABELS)
            labels = multi_hot(labels, self.num_labels, "centers")
        if labels.shape[-1] != self.num_labels:
            raise InputError(
                f"`labels` must have {self.num_labels} columns. Received: shape {labels.shape}"
            )
        centers = tf.stop_gradient(self.centers)
        if training and self.trainable:
            self._move(centers, tf.stop_gradient(u), tags_of(labels))
        squares = tf.reduce_sum(u**2, 1, keepdims=True) + tf.reduce_sum(centers**2, 1)
        return tf.maximum(squares - 2 * tf.matmul(u, centers, transpose_b=True), 0.0)

    def _move(self, centers: tf.Tensor, u: tf.Tensor, labels: tf.Tensor) -> None:
        sums, counts = tf.matmul(labels, u, transpose_a=True), tf.reduce_sum(labels, 0)[:, None]
        if tf.distribute.has_strategy() and (replica := tf.distribute.get_replica_context()):
            sums, counts = replica.all_reduce("SUM", [sums, counts])
        moved = centers - self.alpha * (counts * centers - sums) / (counts + keras.config.epsilon())
        self.centers.assign(tf.where(tf.reduce_all(tf.math.is_finite(moved)), moved, centers))

    def compute_output_shape(self, u_shape: tuple[Any, ...]) -> tuple[Any, ...]:
        return (u_shape[0], self.num_labels)

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"num_labels": self.num_labels, "alpha": self.alpha}
