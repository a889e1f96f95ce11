from typing import Any

import keras
from keras import ops

from rcdh_keras.backend import Tensor
from rcdh_keras.codes import MAX_BITS
from rcdh_keras.errors import InputError, require_integer
from rcdh_keras.layers.preprocessing import signed_root


@keras.saving.register_keras_serializable("rcdh_keras")
class LookHash(keras.layers.Layer):
    """Turns features `[batch, width]` into relaxed look codes, float32 `[batch, bits]`.

    `u = (signed_root(x) - mean) W`. The weights are not trained: `HashingModel.fit_look` sets them,
    and builds the layer only then.

    Args:
        bits: A multiple of 8, up to 1,024. Longer finds more edited copies and takes more room.

    Examples:
        >>> tuple(LookHash(bits=128)(keras.ops.ones((2, 1280))).shape)
        (2, 128)
    """

    def __init__(self, bits: int, **kwargs: Any) -> None:
        super().__init__(**kwargs | {"dtype": "float32"})
        self.__dict__.pop("quantize", None)  # Keras 3.13 wraps it in a check that this is built.
        self.bits = require_integer("look_bits", bits, 8, MAX_BITS)
        if bits % 8:
            raise InputError(f"`look_bits` must be a multiple of 8. Received: look_bits={bits}")

    def build(self, features_shape: tuple[Any, ...]) -> None:
        width = features_shape[-1]
        self.mean = self.add_weight((width,), "zeros", trainable=False, name="mean")
        self.kernel = self.add_weight((width, self.bits), "zeros", trainable=False, name="kernel")

    def call(self, features: Tensor) -> Tensor:
        return ops.matmul(signed_root(features) - self.mean, self.kernel)

    def load_own_variables(self, store: Any) -> None:
        """A file from before the look code was fitted has no weights for it, and leaves it be."""
        if len(store.keys()):
            if not self.built:
                self.build((None, *store["0"].shape))
            super().load_own_variables(store)

    def quantize(self, *args: Any, **kwargs: Any) -> None:
        """Keras's own would refuse the whole model while the look code is not fitted."""
        raise NotImplementedError("The look code stays in float32.")

    @property
    def output_shape(self) -> tuple[None, int]:
        return (None, self.bits)

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"bits": self.bits}
