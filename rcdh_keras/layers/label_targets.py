from typing import Any

import keras
import numpy as np
from keras import ops

from rcdh_keras.backend import Tensor
from rcdh_keras.errors import require_integer
from rcdh_keras.losses.pairs import cosines


@keras.saving.register_keras_serializable("rcdh_keras")
class LabelTargets(keras.layers.Layer):
    """A fixed binary code for each label, for losses that draw codes to targets.

    `layer(u)` gives float32 `[batch, num_labels]`, the cosine to each. The codes are rows of a
    Hadamard matrix or their negatives where there are enough, else random with half their bits set.

    Args:
        num_labels: The width of the labels.

    Examples:
        >>> cosines = LabelTargets(num_labels=2)(keras.ops.ones((1, 4)))
        >>> keras.ops.convert_to_numpy(cosines).tolist()
        [[1.0, 0.0]]
    """

    def __init__(self, num_labels: int, **kwargs: Any) -> None:
        super().__init__(**kwargs | {"dtype": "float32"})
        self.num_labels = require_integer("num_labels", num_labels, 1)

    def build(self, u_shape: tuple[Any, ...]) -> None:
        codes, _ = hash_centers(self.num_labels, u_shape[-1])
        self.codes = self.add_weight(
            codes.shape,
            lambda _, dtype: ops.array(codes.astype(dtype)),
            trainable=False,
            name="codes",
        )

    def call(self, u: Tensor) -> Tensor:
        return cosines(u, self.codes)

    def compute_output_shape(self, u_shape: tuple[Any, ...]) -> tuple[Any, ...]:
        return (u_shape[0], self.num_labels)

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"num_labels": self.num_labels}


def hash_centers(num_labels: int, bits: int) -> tuple[np.ndarray, np.ndarray]:
    """The centres `[num_labels, bits]` and the tie-breaking code, as signs."""
    balanced = np.resize([1, -1], bits)
    # RandomState's stream is frozen, so a saved model keeps its targets under any NumPy.
    random = balanced[np.random.RandomState(0).rand(num_labels + 1, bits).argsort(axis=1)]
    if bits & (bits - 1) or num_labels > 2 * bits:
        return random[1:], random[0]
    parity = np.bitwise_count(np.arange(bits)[:, None] & np.arange(bits)).astype(int) % 2
    hadamard = 1 - 2 * parity
    return np.concatenate([hadamard, -hadamard])[:num_labels], random[0]
