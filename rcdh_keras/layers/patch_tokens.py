import math
from typing import Any

import keras
import tensorflow as tf


@keras.saving.register_keras_serializable("rcdh_keras")
class PatchTokens(keras.layers.Layer):
    """Turns patches `[batch, side, side, width]`, or a text's tokens, into a row with positions.

    Args:
        leading: 1 puts a class token first.
    """

    def __init__(self, leading: int = 1, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.leading = leading

    def build(self, map_shape: tuple[Any, ...]) -> None:
        spread = keras.initializers.TruncatedNormal(stddev=0.02)
        # A class token's row is that token with its position.
        shape = self.compute_output_shape(map_shape)[1:]
        self.positions = self.add_weight(shape, spread, name="positions")

    def call(self, patches: tf.Tensor) -> tf.Tensor:
        count, width = self.positions.shape
        tokens = tf.reshape(patches, [-1, count - self.leading, width])
        if self.leading:
            tokens = tf.pad(tokens, [[0, 0], [self.leading, 0], [0, 0]])
        return tokens + self.positions

    def compute_output_shape(self, map_shape: tuple[Any, ...]) -> tuple[Any, ...]:
        return map_shape[0], self.leading + math.prod(map_shape[1:-1]), map_shape[-1]

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"leading": self.leading}
