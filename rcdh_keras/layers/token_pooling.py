from typing import Any

import keras
import tensorflow as tf


@keras.saving.register_keras_serializable("rcdh_keras")
class TokenPooling(keras.layers.Layer):
    """Joins the class token and the mean of the patches: `[batch, 2 * width]`.

    If a backbone ends with this layer, a method can read its patches too.

    Args:
        leading: How many tokens come before the patches: the class token, and any registers.
    """

    def __init__(self, leading: int = 1, **kwargs: Any) -> None:
        super().__init__(**kwargs | {"dtype": "float32"})
        self.leading = leading

    def call(self, tokens: tf.Tensor) -> tf.Tensor:
        return tf.concat([tokens[:, 0], tf.reduce_mean(tokens[:, self.leading :], 1)], 1)

    def compute_output_shape(self, tokens_shape: tuple[Any, ...]) -> tuple[Any, ...]:
        return tokens_shape[0], 2 * tokens_shape[2]

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"leading": self.leading}
