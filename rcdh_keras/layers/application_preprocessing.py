from typing import Any

import keras
import tensorflow as tf


@keras.saving.register_keras_serializable("rcdh_keras")
class ApplicationPreprocessing(keras.layers.Layer):
    """Runs `keras.applications.<family>.preprocess_input`; unlike a `Lambda`, it loads safely."""

    def __init__(self, family: str, **kwargs: Any) -> None:
        super().__init__(**kwargs | {"dtype": "float32"})
        self.family = family

    def call(self, pixels: tf.Tensor) -> tf.Tensor:
        return getattr(keras.applications, self.family).preprocess_input(pixels)

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"family": self.family}
