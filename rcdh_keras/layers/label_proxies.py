from typing import Any

import keras
from keras import ops

from rcdh_keras.backend import Tensor
from rcdh_keras.errors import require_integer
from rcdh_keras.losses.pairs import cosines


@keras.saving.register_keras_serializable("rcdh_keras")
class LabelProxies(keras.layers.Layer):
    """A trained direction for each label, for losses that draw codes to proxies.

    `layer(u)` gives float32 `[batch, num_labels + bits]`: the cosine to each proxy, and then `u`.

    Args:
        num_labels: The width of the labels.

    Examples:
        >>> tuple(LabelProxies(num_labels=3)(keras.ops.ones((2, 16))).shape)
        (2, 19)
    """

    def __init__(self, num_labels: int, **kwargs: Any) -> None:
        super().__init__(**kwargs | {"dtype": "float32"})
        self.num_labels = require_integer("num_labels", num_labels, 1)

    def build(self, u_shape: tuple[Any, ...]) -> None:
        self.proxies = self.add_weight((self.num_labels, u_shape[-1]), "he_normal", name="proxies")

    def call(self, u: Tensor) -> Tensor:
        return ops.concatenate([cosines(u, self.proxies), u], axis=1)

    def compute_output_shape(self, u_shape: tuple[Any, ...]) -> tuple[Any, ...]:
        return (u_shape[0], self.num_labels + u_shape[-1])

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"num_labels": self.num_labels}
