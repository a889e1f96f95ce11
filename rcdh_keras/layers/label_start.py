from typing import Any

import keras
from keras import ops

from rcdh_keras.backend import Tensor
from rcdh_keras.layers.preprocessing import signed_root
from rcdh_keras.losses.pairs import unit_length


@keras.saving.register_keras_serializable("rcdh_keras")
class LabelStart(keras.layers.Layer):
    """A linear model of each label that begins at its name, and stands in for a network's logits.

    `layer(features, logits)` is `share * start + (1 - share) * logits`, with
    `start = image_vector @ names + signed_root(features) @ kernel + bias`. The image vector is the
    first half of the features, at unit length. Gradients do not train it: `fit_start` sets it.
    """

    def __init__(self, num_labels: int, **kwargs: Any) -> None:
        super().__init__(**kwargs | {"dtype": "float32"})
        self.num_labels = num_labels

    def build(self, features_shape: tuple[Any, ...]) -> None:
        def weight(name: str, *shape: int) -> keras.Variable:
            fixed = {"trainable": False, "aggregation": "only_first_replica"}
            return self.add_weight((*shape, self.num_labels), "zeros", name=name, **fixed)

        width = features_shape[1]
        self.names, self.kernel = weight("names", width // 2), weight("kernel", width)
        self.bias, self.share = weight("bias"), weight("share")

    def call(self, features: Tensor, logits: Tensor) -> Tensor:
        vector = unit_length(features[:, : self.names.shape[0]])
        start = ops.matmul(vector, self.names) + ops.matmul(signed_root(features), self.kernel)
        return logits + self.share * (start + self.bias - logits)

    def compute_output_shape(self, features_shape: tuple[Any, ...]) -> tuple[Any, ...]:
        return (features_shape[0], self.num_labels)

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"num_labels": self.num_labels}
