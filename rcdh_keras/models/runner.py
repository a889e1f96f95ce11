"""Runs a part of a Keras model for inference: on the GPU in mixed precision, if there is one."""

import threading
from collections.abc import Callable
from typing import Any

import keras
import numpy as np
from keras import ops

from rcdh_keras import backend, devices
from rcdh_keras.backbones.layer_tree import in_float32, in_mixed_precision
from rcdh_keras.data.batches import Arrays
from rcdh_keras.data.decoding import pixels
from rcdh_keras.data.decoding.conventions import Size

_ONE_AT_A_TIME = threading.RLock()  # A run changes the layers' precision meanwhile.


class Runner:
    """From a batch to the arrays that `step` gives. Any thread may call it.

    Args:
        backbone: The part of `model` that may compute in 16 bits. All else is in float32.
        weights: As for `backend.compiled`.
    """

    def __init__(
        self,
        step: Callable[[backend.Tensor], Any],
        model: keras.Model,
        backbone: keras.Model | None = None,
        weights: backend.Weights | None = None,
    ) -> None:
        self._precision = precision = devices.precision() if backbone else "off"
        self._has_backbone = backbone is not None

        def in_its_precision(inputs: backend.Tensor) -> Any:
            with in_float32(model), in_mixed_precision(backbone, precision):
                found = step(ops.cast(inputs, "float32"))
            return keras.tree.map_structure(lambda values: ops.cast(values, "float32"), found)

        self._run = backend.compiled(in_its_precision, model, weights)

    def __call__(self, inputs: np.ndarray) -> Any:
        if self._has_backbone:
            devices.say_where(devices.gpu(), self._precision)
        count = len(inputs)
        if backend.NAME == "jax" and (lacking := 2 ** (count - 1).bit_length() - count):
            inputs = np.concatenate([inputs, inputs[:lacking]])  # It compiles each size anew.
        with _ONE_AT_A_TIME:
            found = self._run(inputs)
        return keras.tree.map_structure(lambda values: values[:count], found)

    def over_files(self, size: Size, decoder: int) -> Callable[[list[bytes]], Arrays]:
        """While one thread's photos are in the network, another's are decoded."""
        return lambda files: self(pixels.decode_batch(files, size, decoder))
