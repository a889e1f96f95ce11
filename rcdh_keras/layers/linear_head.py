from typing import Any

import keras
from keras import ops

from rcdh_keras.backend import Tensor
from rcdh_keras.codes import MAX_BITS
from rcdh_keras.errors import InputError, require_integer, require_number
from rcdh_keras.layers.compound import Compound
from rcdh_keras.layers.preprocessing import Standardize


@keras.saving.register_keras_serializable("rcdh_keras")
class LinearHead(Compound):
    """The paper's code layer: `u = W standardize(x) + b`, float32 `[batch, bits]`.

    Unlike in a `HashHead`, nothing bounds `u` or balances its bits; that is left to the losses.

    Args:
        bits: The code length, from 1 to 1,024.
        hidden_units: If not zero, a ReLU layer this wide comes first. It stands in for the dense
            layers that the paper trains, where the backbone is frozen.
        dropout: The share of features dropped in training. Raise it if codes overfit.

    Examples:
        >>> tuple(LinearHead(bits=16)(keras.ops.ones((2, 1280))).shape)
        (2, 16)
    """

    def __init__(
        self, bits: int, hidden_units: int = 0, dropout: float = 0.0, **kwargs: Any
    ) -> None:
        super().__init__(autocast=False, **kwargs)
        self.bits = require_integer("bits", bits, 1, MAX_BITS)
        self.hidden_units = require_integer("hidden_units", hidden_units, 0)
        self.dropout = require_number("dropout", dropout, 0, 0.99)
        self.feature_norm = Standardize(decay=0.99, per_unit=False)
        self.drop_features = keras.layers.Dropout(dropout, dtype="float32")
        self.hidden = (
            keras.layers.Dense(hidden_units, "relu", dtype=self.dtype_policy)
            if hidden_units
            else keras.layers.Identity(dtype="float32")
        )
        self.code = keras.layers.Dense(bits, dtype="float32")

    def build(self, features_shape: tuple[Any, ...]) -> None:
        if len(features_shape) != 2:
            raise InputError(
                "LinearHead takes features of shape [batch, width]; pool feature maps first. "
                f"Received: {features_shape}"
            )
        self.feature_norm.build(features_shape)
        self.hidden.build(features_shape)
        self.code.build((None, self.hidden_units or features_shape[1]))

    def call(self, features: Tensor, training: bool = False, with_hidden: bool = False) -> Any:
        """`u`; or, `with_hidden`, the pair of `u` and what the code layer reads."""
        x = self.feature_norm(ops.cast(features, "float32"), training=training)
        hidden = self.hidden(self.drop_features(x, training=training))
        u = self.code(hidden)
        return (u, hidden) if with_hidden else u

    @property
    def output_shape(self) -> tuple[None, int]:
        return (None, self.bits)

    def get_config(self) -> dict[str, Any]:
        names = ("bits", "hidden_units", "dropout")
        return super().get_config() | {name: getattr(self, name) for name in names}
