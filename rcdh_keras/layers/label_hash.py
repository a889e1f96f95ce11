from typing import Any

import keras
from keras import ops

from rcdh_keras.backend import Tensor
from rcdh_keras.codes import MAX_BITS, SCORE_FLOOR
from rcdh_keras.errors import InputError, require_integer
from rcdh_keras.layers.compound import Compound
from rcdh_keras.layers.preprocessing import Standardize


@keras.saving.register_keras_serializable("rcdh_keras")
class LabelHash(Compound):
    """Turns label scores `[batch, num_labels]` into relaxed codes `u`, float32 `[batch, bits]`.

    `u = tanh(sharpness * (batch_norm(mlp(relu(scores - 0.005))) + b))`, with two hidden layers.
    Scores run from 0 to 1, so known tags and a query's words are inputs too. `sharpness` is a
    non-trainable weight that training raises.

    Args:
        bits: The code length, from 1 to 1,024. Longer codes rank better and take more room.
        hidden_units: The width of both hidden layers. Wider tells more label sets apart.

    Examples:
        >>> tuple(LabelHash(bits=16)(keras.ops.array([[0.9, 0.0, 0.2]])).shape)
        (1, 16)
    """

    def __init__(self, bits: int, hidden_units: int = 256, **kwargs: Any) -> None:
        super().__init__(**kwargs | {"dtype": "float32"})
        self.bits = require_integer("bits", bits, 1, MAX_BITS)
        self.hidden_units = require_integer("hidden_units", hidden_units, 1)
        self.first = keras.layers.Dense(hidden_units, "relu", dtype="float32")
        self.second = keras.layers.Dense(hidden_units, "relu", dtype="float32")
        self.code = keras.layers.Dense(bits, use_bias=False, dtype="float32")
        self.code_norm = Standardize(decay=0.9, per_unit=True)

    def build(self, scores_shape: tuple[Any, ...]) -> None:
        if len(scores_shape) != 2:
            raise InputError(
                f"LabelHash takes scores of shape [batch, num_labels]. Received: {scores_shape}"
            )
        self.first.build(scores_shape)
        self.second.build((None, self.hidden_units))
        self.code.build((None, self.hidden_units))
        self.code_norm.build((None, self.bits))
        self.bias = self.add_weight((self.bits,), "zeros", name="bias")
        self.sharpness = self.add_weight((), "ones", trainable=False, name="sharpness")

    def call(self, scores: Tensor, training: bool = False) -> Tensor:
        hidden = self.second(self.first(ops.relu(ops.cast(scores, "float32") - SCORE_FLOOR)))
        u = self.code_norm(self.code(hidden), training=training)
        return ops.tanh(self.sharpness * (u + self.bias))

    @property
    def output_shape(self) -> tuple[None, int]:
        return (None, self.bits)

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"bits": self.bits, "hidden_units": self.hidden_units}
