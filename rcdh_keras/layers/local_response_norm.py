from typing import Any

import keras
from keras import ops

from rcdh_keras.backend import Tensor
from rcdh_keras.errors import InputError, require_integer


@keras.saving.register_keras_serializable("rcdh_keras")
class LocalResponseNorm(keras.layers.Layer):
    """`x / (kappa + alpha * sum(x^2))^beta`, with the sum over `size` neighbouring channels.

    As in MatConvNet, `alpha` is not divided by `size`, which Caffe and PyTorch do.
    """

    def __init__(self, size: int, kappa: float, alpha: float, beta: float, **kwargs: Any) -> None:
        super().__init__(**kwargs | {"dtype": "float32"})
        if not require_integer("size", size, 1) % 2:
            raise InputError(f"`size` must be odd. Received: size={size}")
        self.size, self.kappa, self.alpha, self.beta = size, kappa, alpha, beta

    def call(self, x: Tensor) -> Tensor:
        channels, reach = x.shape[-1], self.size // 2
        squares = ops.pad(ops.square(x), [[0, 0]] * (len(x.shape) - 1) + [[reach, reach]])
        near = sum(squares[..., at : at + channels] for at in range(self.size))
        return x * ops.exp(-self.beta * ops.log(self.kappa + self.alpha * near))

    def compute_output_shape(self, input_shape: tuple[Any, ...]) -> tuple[Any, ...]:
        return input_shape

    def get_config(self) -> dict[str, Any]:
        names = ("size", "kappa", "alpha", "beta")
        return super().get_config() | {name: getattr(self, name) for name in names}
