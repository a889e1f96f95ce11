import math
from typing import Any

import keras
from keras import ops

from rcdh_keras.backend import Tensor
from rcdh_keras.errors import require_integer, require_number
from rcdh_keras.layers.compound import Compound


@keras.saving.register_keras_serializable("rcdh_keras")
class PatchScorer(Compound):
    """Turns patches `[batch, count, width]` into logits, float32 `[batch, num_labels]`.

    `logits = log mean exp(W relu(V patch))`, with the mean over the patches. So a small thing
    counts, although it is lost in the mean of the patches themselves. The logits start at zero.
    In training, each photo shows a random half of its patches, which is faster and overfits less.

    Args:
        num_labels: The width of the multi-hot labels.
        hidden_units: The hidden layer's width. Training takes about that much longer.
        dropout: The share of the patches' units dropped in training, the same in all of a photo's.

    Examples:
        >>> tuple(PatchScorer(num_labels=5)(keras.ops.ones((2, 9, 384))).shape)
        (2, 5)
    """

    def __init__(
        self, num_labels: int, hidden_units: int = 256, dropout: float = 0.3, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs | {"autocast": False})
        self.num_labels = require_integer("num_labels", num_labels, 1)
        self.hidden_units = require_integer("hidden_units", hidden_units, 1)
        self.dropout = require_number("dropout", dropout, 0, 0.99)
        self.drop_units = keras.layers.Dropout(dropout, dtype="float32")
        self.seeds = keras.random.SeedGenerator()
        self.hidden = keras.layers.Dense(hidden_units, "relu", dtype=self.dtype_policy)
        self.logits = keras.layers.Dense(
            num_labels, use_bias=False, kernel_initializer="zeros", dtype="float32"
        )

    def build(self, patches_shape: tuple[Any, ...]) -> None:
        self.hidden.build((None, patches_shape[2]))
        self.logits.build((None, self.hidden_units))

    def call(self, patches: Tensor, training: bool = False) -> Tensor:
        patches = self._thinned(patches) if training else patches
        each = self._of_each(patches)
        highest = ops.stop_gradient(ops.max(each, 1))
        total = ops.sum(ops.exp(each - highest[:, None]), 1)
        return highest + ops.log(total) - math.log(patches.shape[1])

    def shares(self, patches: Tensor) -> Tensor:
        """`[batch, num_labels, count]`: each patch's part in a label's logit. They add up to 1."""
        return ops.softmax(ops.transpose(self._of_each(patches), [0, 2, 1]))

    def _thinned(self, patches: Tensor) -> Tensor:
        photos, (_, count, width) = ops.shape(patches)[0], patches.shape
        order = ops.argsort(keras.random.uniform((photos, count), dtype="float32", seed=self.seeds))
        rows = order[:, : (count + 1) // 2] + count * ops.arange(photos, dtype="int32")[:, None]
        half = ops.take(ops.reshape(patches, [-1, width]), rows, axis=0)
        units = self.drop_units(ops.ones((photos, 1, width)), training=True)
        return half * ops.cast(units, half.dtype)

    def _of_each(self, patches: Tensor) -> Tensor:
        _, count, width = patches.shape
        logits = self.logits(self.hidden(ops.reshape(patches, [-1, width])))
        return ops.reshape(logits, [-1, count, self.num_labels])

    @property
    def output_shape(self) -> tuple[None, int]:
        return (None, self.num_labels)

    def get_config(self) -> dict[str, Any]:
        names = ("num_labels", "hidden_units", "dropout")
        return super().get_config() | {name: getattr(self, name) for name in names}
