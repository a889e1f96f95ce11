from typing import Any

import keras
import tensorflow as tf


@keras.saving.register_keras_serializable("rcdh_keras")
class PatchTokens(keras.layers.Layer):
    """Turns a map `[batch, side, side, width]` into a class token and one token for each patch."""

    def build(self, map_shape: tuple[Any, ...]) -> None:
        _, rows, columns, width = map_shape
        spread = keras.initializers.TruncatedNormal(stddev=0.02)
        # The first row is the class token with its position.
        self.positions = self.add_weight((1 + rows * columns, width), spread, name="positions")

    def call(self, patches: tf.Tensor) -> tf.Tensor:
        count, width = self.positions.shape
        tokens = tf.pad(tf.reshape(patches, [-1, count - 1, width]), [[0, 0], [1, 0], [0, 0]])
        return tokens + self.positions

    def compute_output_shape(self, map_shape: tuple[Any, ...]) -> tuple[Any, ...]:
        return map_shape[0], 1 + map_shape[1] * map_shape[2], map_shape[3]
