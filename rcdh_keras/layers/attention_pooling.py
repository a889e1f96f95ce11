import math
from typing import Any

import keras
import tensorflow as tf

from rcdh_keras.layers.compound import Compound
from rcdh_keras.layers.transformer_block import EPSILON


@keras.saving.register_keras_serializable("rcdh_keras")
class AttentionPooling(Compound):
    """SigLIP's embedding, and then the mean of the patches: `[batch, 2 * width]`.

    A learned query attends to the patches, and a dense network refines what it finds.
    """

    leading = 0  # Tokens before the patches.

    def __init__(
        self, width: int, heads: int, hidden_units: int, tanh_gelu: bool = True, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs | {"dtype": "float32"})
        self.width, self.heads = width, heads
        self.hidden_units, self.tanh_gelu = hidden_units, tanh_gelu
        self.key_value = keras.layers.Dense(2 * width, dtype="float32")
        self.attention_output = keras.layers.Dense(width, dtype="float32")
        self.dense_norm = keras.layers.LayerNormalization(epsilon=EPSILON, dtype="float32")
        self.hidden = keras.layers.Dense(hidden_units, dtype="float32")
        self.dense_output = keras.layers.Dense(width, dtype="float32")

    def build(self, tokens_shape: tuple[Any, ...]) -> None:
        for layer in (self.key_value, self.attention_output, self.dense_norm, self.hidden):
            layer.build((None, self.width))
        self.dense_output.build((None, self.hidden_units))
        self.query = self.add_weight((self.width,), "random_normal", name="query")

    def call(self, tokens: tf.Tensor) -> tf.Tensor:
        count, depth = tokens.shape[1], self.width // self.heads
        joined = self.key_value(tf.reshape(tokens, [-1, self.width]))
        key, value = tf.split(tf.reshape(joined, [-1, count, 2 * self.heads, depth]), 2, axis=2)
        query = tf.reshape(self.query, [self.heads, depth]) / math.sqrt(depth)
        shares = tf.nn.softmax(tf.reduce_sum(key * query, 3), axis=1)
        attended = tf.reduce_sum(value * tf.expand_dims(shares, 3), 1)
        x = self.attention_output(tf.reshape(attended, [-1, self.width]))
        x += self.dense_output(keras.ops.gelu(self.hidden(self.dense_norm(x)), self.tanh_gelu))
        return tf.concat([x, tf.reduce_mean(tokens, 1)], 1)

    def compute_output_shape(self, tokens_shape: tuple[Any, ...]) -> tuple[Any, ...]:
        return tokens_shape[0], 2 * self.width

    def get_config(self) -> dict[str, Any]:
        names = ("width", "heads", "hidden_units", "tanh_gelu")
        return super().get_config() | {name: getattr(self, name) for name in names}
