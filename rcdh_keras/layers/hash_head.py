from typing import Any

import keras
from keras import ops

from rcdh_keras.backend import Tensor
from rcdh_keras.codes import MAX_BITS
from rcdh_keras.errors import InputError, require_integer, require_number
from rcdh_keras.layers.compound import Compound
from rcdh_keras.layers.preprocessing import Standardize


@keras.saving.register_keras_serializable("rcdh_keras")
class HashHead(Compound):
    """Turns features `[batch, width]` into relaxed codes `u`, float32 `[batch, bits]`.

    `u = tanh(sharpness * (batch_norm(W relu(V standardize(x))) + b))`. The batch norm keeps every
    bit in use, so that codes do not collapse.

    Args:
        bits: The code length, from 1 to 1,024. Longer codes rank better and take more room.
        hidden_units: The hidden layer's width. Wider fits more photos and trains more slowly.
        dropout: The share of features dropped in training. Raise it if codes overfit.
        hidden_dropout: Likewise for the hidden layer.
        sharpness: Higher brings `u` nearer to -1 and 1. It is kept in a non-trainable weight of
            that name, which a callback may raise during training.
        equal_length: Scale each `u` to the length of a binary code. A loss can then not be met by
            shortening a code, which its signs would not show. One bit alone then cannot train.

    Examples:
        >>> tuple(HashHead(bits=16)(keras.ops.ones((2, 1280))).shape)
        (2, 16)
    """

    def __init__(
        self,
        bits: int,
        hidden_units: int = 1024,
        dropout: float = 0.2,
        hidden_dropout: float = 0.0,
        sharpness: float = 3.0,
        equal_length: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(autocast=False, **kwargs)
        self.bits = require_integer("bits", bits, 1, MAX_BITS)
        self.hidden_units = require_integer("hidden_units", hidden_units, 1)
        self.dropout = require_number("dropout", dropout, 0, 0.99)
        self.hidden_dropout = require_number("hidden_dropout", hidden_dropout, 0, 0.99)
        self._first_sharpness = require_number("sharpness", sharpness, 1e-3)
        self.equal_length = equal_length
        self.feature_norm = Standardize(decay=0.99, per_unit=False)
        self.drop_features = keras.layers.Dropout(dropout, dtype="float32")
        self.hidden = keras.layers.Dense(hidden_units, "relu", dtype=self.dtype_policy)
        self.drop_hidden = keras.layers.Dropout(hidden_dropout, dtype="float32")
        self.code = keras.layers.Dense(bits, use_bias=False, dtype="float32")
        self.code_norm = Standardize(decay=0.9, per_unit=True)

    def build(self, features_shape: tuple[Any, ...]) -> None:
        if len(features_shape) != 2:
            raise InputError(
                "HashHead takes features of shape [batch, width]; pool feature maps first. "
                f"Received: {features_shape}"
            )
        self.feature_norm.build(features_shape)
        self.hidden.build(features_shape)
        self.code.build((None, self.hidden_units))
        self.code_norm.build((None, self.bits))
        self.bias = self.add_weight((self.bits,), "zeros", autocast=False, name="bias")
        self.sharpness = self.add_weight(
            (),
            keras.initializers.Constant(self._first_sharpness),
            trainable=False,
            autocast=False,
            name="sharpness",
        )

    def call(self, features: Tensor, training: bool = False, with_hidden: bool = False) -> Any:
        """`u`; or, `with_hidden`, the pair of `u` and the hidden layer's output."""
        x = self.feature_norm(ops.cast(features, "float32"), training=training)
        hidden = self.hidden(self.drop_features(x, training=training))
        hidden = self.drop_hidden(hidden, training=training)
        u = self.code_norm(self.code(hidden), training=training)
        u = ops.tanh(self.sharpness * (u + self.bias))
        if self.equal_length:
            u = u * ops.rsqrt(ops.mean(u**2, -1, keepdims=True) + 1e-4)
        return (u, hidden) if with_hidden else u

    @property
    def output_shape(self) -> tuple[None, int]:
        return (None, self.bits)

    def get_config(self) -> dict[str, Any]:
        names = ("bits", "hidden_units", "dropout", "hidden_dropout", "equal_length")
        config = {name: getattr(self, name) for name in names}
        return super().get_config() | config | {"sharpness": self._first_sharpness}
