"""The layers of a vision or text transformer, in the order in which they run."""

import math
from typing import Any

import keras
from keras import ops

from rcdh_keras.backend import Tensor, products
from rcdh_keras.layers.compound import Compound

EPSILON = 1e-6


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

    def call(self, patches: Tensor) -> Tensor:
        count, width = self.positions.shape
        tokens = ops.reshape(patches, [-1, count - self.leading, width])
        if self.leading:
            tokens = ops.pad(tokens, [[0, 0], [self.leading, 0], [0, 0]])
        return tokens + self.positions

    def compute_output_shape(self, map_shape: tuple[Any, ...]) -> tuple[Any, ...]:
        return map_shape[0], self.leading + math.prod(map_shape[1:-1]), map_shape[-1]

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"leading": self.leading}


@keras.saving.register_keras_serializable("rcdh_keras")
class TransformerBlock(Compound):
    """Attention and a dense network, each after a norm. The defaults are DINOv2's form.

    Every product with a weight is a plain `Dense`, which is the form that LiteRT runs in int8.

    Args:
        hidden_units: By default four times `width`.
        tanh_gelu: Approximate the GELU by tanh.
        layer_scale: Scale each part's output by weights of its own.
    """

    def __init__(
        self,
        width: int,
        heads: int,
        hidden_units: int | None = None,
        tanh_gelu: bool = False,
        layer_scale: bool = True,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.width, self.heads, policy = width, heads, self.dtype_policy
        self.hidden_units = hidden_units or 4 * width
        self.tanh_gelu, self.layer_scale = tanh_gelu, layer_scale
        self.attention_norm = keras.layers.LayerNormalization(epsilon=EPSILON, dtype=policy)
        self.query_key_value = keras.layers.Dense(3 * width, dtype=policy)
        self.attention_output = keras.layers.Dense(width, dtype=policy)
        self.dense_norm = keras.layers.LayerNormalization(epsilon=EPSILON, dtype=policy)
        activation = None if tanh_gelu else "gelu"
        self.hidden = keras.layers.Dense(self.hidden_units, activation, dtype=policy)
        self.dense_output = keras.layers.Dense(width, dtype=policy)

    def build(self, tokens_shape: tuple[Any, ...]) -> None:
        norms = self.attention_norm, self.dense_norm
        for layer in (*norms, self.query_key_value, self.attention_output, self.hidden):
            layer.build((None, self.width))
        self.dense_output.build((None, self.hidden_units))
        if self.layer_scale:
            self.attention_scale = self.add_weight((self.width,), "ones", name="attention_scale")
            self.dense_scale = self.add_weight((self.width,), "ones", name="dense_scale")

    def call(self, tokens: Tensor) -> Tensor:
        count, x = tokens.shape[1], ops.reshape(tokens, [-1, self.width])
        attended = self._attended(self.query_key_value(_normed(x, self.attention_norm)), count)
        change = self.attention_output(attended)
        x = x + (change * self.attention_scale if self.layer_scale else change)
        hidden = self.hidden(_normed(x, self.dense_norm))
        change = self.dense_output(ops.gelu(hidden, True) if self.tanh_gelu else hidden)
        x = x + (change * self.dense_scale if self.layer_scale else change)
        return ops.reshape(x, [-1, count, self.width])

    def _attended(self, joined: Tensor, count: int) -> Tensor:
        depth = self.width // self.heads
        by_head = ops.transpose(
            ops.reshape(joined, [-1, count, 3 * self.heads, depth]), [0, 2, 1, 3]
        )
        query, key, value = ops.split(by_head, 3, axis=1)
        shares = ops.softmax(products(query * (1 / math.sqrt(depth)), key))
        return ops.reshape(ops.transpose(ops.matmul(shares, value), [0, 2, 1, 3]), [-1, self.width])

    def compute_output_shape(self, tokens_shape: tuple[Any, ...]) -> tuple[Any, ...]:
        return tokens_shape

    def get_config(self) -> dict[str, Any]:
        names = ("width", "heads", "hidden_units", "tanh_gelu", "layer_scale")
        return super().get_config() | {name: getattr(self, name) for name in names}


def _normed(x: Tensor, norm: keras.layers.LayerNormalization) -> Tensor:
    """`norm(x)` in about half of its passes over `x`, since LiteRT does not join them."""
    centred = (wide := ops.cast(x, "float32")) - ops.mean(wide, 1, keepdims=True)
    unit = centred * ops.rsqrt(ops.mean(ops.square(centred), 1, keepdims=True) + EPSILON)
    return ops.cast(
        unit * ops.cast(norm.gamma, "float32") + ops.cast(norm.beta, "float32"), x.dtype
    )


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

    def call(self, tokens: Tensor) -> Tensor:
        return ops.concatenate([tokens[:, 0], ops.mean(tokens[:, self.leading :], 1)], 1)

    def compute_output_shape(self, tokens_shape: tuple[Any, ...]) -> tuple[Any, ...]:
        return tokens_shape[0], 2 * tokens_shape[2]

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"leading": self.leading}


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

    def call(self, tokens: Tensor) -> Tensor:
        count, depth = tokens.shape[1], self.width // self.heads
        joined = self.key_value(ops.reshape(tokens, [-1, self.width]))
        key, value = ops.split(ops.reshape(joined, [-1, count, 2 * self.heads, depth]), 2, axis=2)
        query = ops.reshape(self.query, [self.heads, depth]) / math.sqrt(depth)
        shares = ops.softmax(ops.sum(key * query, 3), axis=1)
        attended = ops.sum(value * ops.expand_dims(shares, 3), 1)
        x = self.attention_output(ops.reshape(attended, [-1, self.width]))
        x = x + self.dense_output(ops.gelu(self.hidden(self.dense_norm(x)), self.tanh_gelu))
        return ops.concatenate([x, ops.mean(tokens, 1)], 1)

    def compute_output_shape(self, tokens_shape: tuple[Any, ...]) -> tuple[Any, ...]:
        return tokens_shape[0], 2 * self.width

    def get_config(self) -> dict[str, Any]:
        names = ("width", "heads", "hidden_units", "tanh_gelu")
        return super().get_config() | {name: getattr(self, name) for name in names}
