from typing import Any

import keras


class Compound(keras.layers.Layer):
    """A layer that makes other layers. If it is made or loaded frozen, so are they.

    Keras hands `trainable` on when it is set, but not when it is an argument.
    """

    def __setattr__(self, name: str, value: Any) -> None:
        if isinstance(value, keras.Layer) and not self.trainable:
            value.trainable = False
        super().__setattr__(name, value)
