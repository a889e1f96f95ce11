"""The encoder that runs in this process."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, Self

import tensorflow as tf

from rcdh_keras.data.batches import Arrays
from rcdh_keras.data.images import photo_errors
from rcdh_keras.errors import InputError
from rcdh_keras.models.hashing_model import HashingModel
from rcdh_keras.serving import graph, versions
from rcdh_keras.serving.encoder import ARRAYS, Encoder


class LocalEncoder(Encoder):
    def __init__(self, signature: Callable[..., Any], info: dict[str, Any], location: Path) -> None:
        self._signature, self.id, self.bits = signature, info["encoder_id"], info["bits"]
        self.label_names = info["label_names"]
        self.location = str(location.resolve())

    @classmethod
    def from_export(cls, version: Path) -> Self:
        info = versions.read_info(version)
        try:
            signature = tf.saved_model.load(str(version)).signatures["serving_default"]
        except (OSError, KeyError, tf.errors.OpError) as error:
            raise InputError(
                f"{version} is damaged ({str(error)[:120]}). Export it again."
            ) from None
        return cls(signature, info, version)

    @classmethod
    def from_model(cls, model: HashingModel, location: Path) -> Self:
        """Through the very graph that an export of `model` would hold."""
        return cls(graph.signatures(model)["serving_default"], graph.info(model), location)

    def run(self, files: list[bytes]) -> Arrays:
        with photo_errors():
            outputs = self._signature(image_bytes=tf.constant(files))
        return {name: outputs[name].numpy() for name in ARRAYS}
