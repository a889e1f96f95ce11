from typing import Any

import keras
from keras import ops

from rcdh_keras.backend import Tensor
from rcdh_keras.errors import require_integer


@keras.saving.register_keras_serializable("rcdh_keras")
class RankMemory(keras.layers.Layer):
    """Holds the latest codes and labels, so that a rank list can be longer than a batch.

    `layer(u, labels, training=)` gives the list for `RankConsistencyLoss(with_memory=True)`:
    float32 `[batch + size, bits + num_labels + 1]`, the batch and then the memory, newest first.
    A row is a code, its labels, and a 1 if the row is filled. When training, the batch then
    pushes out the oldest rows, unless it overflowed.

    Args:
        size: How many entries to hold. More give a longer list of staler codes.

    Examples:
        >>> u, labels = keras.ops.ones((1, 2)), keras.ops.ones((1, 1))
        >>> keras.ops.convert_to_numpy(RankMemory(size=3)(u, labels, training=True)[:, -1])
        array([1., 0., 0., 0.], dtype=float32)
    """

    def __init__(self, size: int, **kwargs: Any) -> None:
        super().__init__(**kwargs | {"dtype": "float32"})
        self.size = require_integer("size", size, 1)

    def build(self, u_shape: tuple[Any, ...], labels_shape: tuple[Any, ...]) -> None:
        self.entries = self.add_weight(
            (self.size, u_shape[-1] + labels_shape[-1] + 1),
            "zeros",
            trainable=False,
            aggregation="only_first_replica",
            name="entries",
        )

    def call(self, u: Tensor, labels: Tensor, training: bool = False) -> Tensor:
        batch = ops.concatenate([u, ops.cast(labels, "float32"), ops.ones_like(u[:, :1])], axis=1)
        earlier = ops.copy(self.entries)
        entries = ops.concatenate([batch, earlier], axis=0)
        if training and self.trainable:
            finite = ops.all(ops.isfinite(u))
            newest = ops.reshape(ops.stop_gradient(entries)[: self.size], tuple(earlier.shape))
            self.entries.assign(ops.where(finite, newest, earlier))
        return entries

    def compute_output_shape(
        self, u_shape: tuple[Any, ...], labels_shape: tuple[Any, ...]
    ) -> tuple[int | None, int]:
        return (None, u_shape[-1] + labels_shape[-1] + 1)

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"size": self.size}
