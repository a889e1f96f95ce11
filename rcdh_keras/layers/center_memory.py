from typing import Any

import keras
from keras import ops

from rcdh_keras.backend import Tensor, checked, products
from rcdh_keras.errors import InputError, require_integer, require_number
from rcdh_keras.losses.labels import NO_LABELS, are_classes, are_labels, multi_hot, tags_of
from rcdh_keras.replicas import summed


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
        >>> u, labels = keras.ops.ones((1, 4)), keras.ops.array([[1.0, 0.0]])
        >>> keras.ops.convert_to_numpy(memory(u, labels, training=True)).tolist()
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

    def call(self, u: Tensor, labels: Tensor, training: bool = False) -> Tensor:
        labels = ops.cast(labels, "float32")
        if are_classes(labels, self.num_labels):
            labels = checked(labels, are_labels(labels, self.num_labels), NO_LABELS)
            labels = multi_hot(labels, self.num_labels, "centers")
        if labels.shape[-1] != self.num_labels:
            raise InputError(
                f"`labels` must have {self.num_labels} columns. Received: {labels.shape[-1]}"
            )
        centers = ops.copy(self.centers)
        if training and self.trainable:
            self._move(centers, ops.stop_gradient(u), tags_of(labels))
        squares = ops.sum(u**2, 1, keepdims=True) + ops.sum(centers**2, 1)
        return ops.maximum(squares - 2 * products(u, centers), 0.0)

    def _move(self, centers: Tensor, u: Tensor, labels: Tensor) -> None:
        sums, counts = summed([ops.matmul(ops.transpose(labels), u), ops.sum(labels, 0)[:, None]])
        moved = centers - self.alpha * (counts * centers - sums) / (counts + keras.config.epsilon())
        self.centers.assign(ops.where(ops.all(ops.isfinite(moved)), moved, centers))

    def compute_output_shape(self, u_shape: tuple[Any, ...]) -> tuple[Any, ...]:
        return (u_shape[0], self.num_labels)

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"num_labels": self.num_labels, "alpha": self.alpha}
