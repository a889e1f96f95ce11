"""What Keras leaves to a layer that makes other layers."""

from typing import Any

import keras
import numpy as np

from rcdh_keras import backend

_POLICY = "policy of "


class KeepsQuantization(keras.layers.Layer):
    """Its inner layers are in no config, so it saves with its weights which are quantised."""

    def save_own_variables(self, store: Any) -> None:
        super().save_own_variables(store)
        for name, layer in self._inner_layers().items():
            if layer.quantization_mode:
                store[_POLICY + name] = np.frombuffer(layer.dtype_policy.name.encode(), np.uint8)

    def load_own_variables(self, store: Any) -> None:
        """Keras calls this before it loads the inner layers."""
        stored = {key: store[key] for key in list(store.keys())}
        for name, layer in self._inner_layers().items():
            if (policy := stored.pop(_POLICY + name, None)) is not None:
                layer.dtype_policy = np.asarray(policy).tobytes().decode()
        super().load_own_variables(stored)

    def _inner_layers(self) -> dict[str, keras.Layer]:
        """By attribute, with a number for each in a list or a `Sequential`."""
        found = {}
        # PyTorch keeps them apart from the other attributes.
        children = dict(self.named_children()) if backend.NAME == "torch" else {}
        for name, value in (vars(self) | children).items():
            value = value.layers if isinstance(value, keras.Sequential) else value
            for at, layer in enumerate(value if isinstance(value, list) else [value]):
                if isinstance(layer, keras.Layer) and not name.startswith("_"):
                    found[f"{name} {at}"] = layer
        return found


class Compound(KeepsQuantization):
    """If it is made or loaded frozen, so are its inner layers.

    Keras hands `trainable` on when it is set, but not when it is an argument.
    """

    def __setattr__(self, name: str, value: Any) -> None:
        if isinstance(value, keras.Layer) and not self.trainable:
            value.trainable = False
        super().__setattr__(name, value)
