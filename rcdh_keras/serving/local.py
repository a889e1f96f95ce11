"""The encoder that runs on TensorFlow in this process."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Self

import keras
import numpy as np
import tensorflow as tf

from rcdh_keras.data.batches import Arrays
from rcdh_keras.data.images import photo_errors
from rcdh_keras.errors import InputError
from rcdh_keras.models.network import Network, network_of
from rcdh_keras.serving import graph, versions
from rcdh_keras.serving.export_encoder import ExportEncoder

Signature = Callable[..., Mapping[str, tf.Tensor]]
_OTHERS = ("labels", "label_maps")


class LocalEncoder(ExportEncoder):
    def __init__(
        self,
        signature: Signature,
        info: dict[str, Any],
        location: Path | None,
        labels_signature: Signature | None = None,
        maps_signature: Any = None,
    ) -> None:
        self._signature, self._labels_signature = signature, labels_signature
        self._maps_signature = maps_signature
        self._describe(info)
        self.location = str(location.resolve()) if location else ""

    @classmethod
    def from_export(cls, version: Path) -> Self:
        info = versions.read_info(version)
        info["encoder_id"] = info.get("saved_model_id", info["encoder_id"])
        try:
            signatures = tf.saved_model.load(str(version)).signatures
            return cls(signatures["serving_default"], info, version, *map(signatures.get, _OTHERS))
        except (OSError, KeyError, tf.errors.OpError) as error:
            raise InputError(
                f"{version} is damaged ({str(error)[:120]}). Export it again."
            ) from None

    @classmethod
    def from_model(cls, model: keras.Model | Network, location: Path | None = None) -> Self:
        """Through the very graph that an export of `model` would hold."""
        made = graph.signatures(network := network_of(model))
        return cls(made["serving_default"], graph.info(network), location, *map(made.get, _OTHERS))

    def run(self, files: list[bytes]) -> Arrays:
        self.require_photos()
        with photo_errors():
            return _arrays(self._signature(image_bytes=tf.constant(files)))

    def locate(self, files: list[bytes]) -> Arrays:
        self.require_label_maps()
        with photo_errors():
            return _arrays(self._maps_signature(image_bytes=tf.constant(files)))

    def _run_vectors(self, vectors: np.ndarray) -> Arrays:
        return _arrays(self._signature(vectors=tf.constant(vectors)))

    def _hash_labels(self, scores: np.ndarray) -> Arrays:
        if self._labels_signature is None:
            raise InputError(f"{self.location} lacks its `labels` signature. Export it again.")
        return _arrays(self._labels_signature(label_scores=tf.constant(scores)))


def _arrays(outputs: Mapping[str, tf.Tensor]) -> Arrays:
    return {name: value.numpy() for name, value in outputs.items() if name != "encoder_id"}
