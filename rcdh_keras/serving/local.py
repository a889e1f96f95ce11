"""The encoder that runs on TensorFlow in this process."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Self

import keras
import numpy as np
import tensorflow as tf

from rcdh_keras.backbones.litert.converted_towers import text_files
from rcdh_keras.backbones.litert.text_encoder import TextEncoder
from rcdh_keras.backbones.records import Record
from rcdh_keras.data.batches import Arrays
from rcdh_keras.data.decoding.images import photo_errors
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
        self._text_record: Record | None = None
        self.text_signature: Signature | None = None
        self._describe(info)
        self.location = str(location.resolve()) if location else ""

    @classmethod
    def from_export(cls, version: Path) -> Self:
        info = versions.read_info(version)
        info["encoder_id"] = info.get("saved_model_id", info["encoder_id"])
        try:
            signatures = tf.saved_model.load(str(version)).signatures
            made = cls(signatures["serving_default"], info, version, *map(signatures.get, _OTHERS))
        except (OSError, KeyError, tf.errors.OpError) as error:
            raise InputError(
                f"{version} is damaged ({str(error)[:120]}). Export it again."
            ) from None
        made.text_signature = signatures.get("text")
        return made

    @classmethod
    def from_model(cls, model: keras.Model | Network, location: Path | None = None) -> Self:
        """Through the very graph that an export of `model` would hold."""
        graphs = graph.signatures(network := network_of(model))
        others = map(graphs.get, _OTHERS)
        made = cls(graphs["serving_default"], graph.info(network), location, *others)
        made._text_record, made.roles = network.text, network.roles
        return made

    def run(self, files: list[bytes]) -> Arrays:
        self.require_photos()
        with photo_errors():
            return _arrays(self._signature(image_bytes=tf.constant(files)))

    def locate(self, files: list[bytes]) -> Arrays:
        self.require_label_maps()
        with photo_errors():
            return _arrays(self._maps_signature(image_bytes=tf.constant(files)))

    def _open_text_tower(self) -> TextEncoder:
        if self._text_record is None:
            return super()._open_text_tower()
        return TextEncoder.on_litert(self._tokenizing, text_files(self._text_record))

    def _run_vectors(self, vectors: np.ndarray) -> Arrays:
        return _arrays(self._signature(vectors=tf.constant(vectors)))

    def _hash_labels(self, scores: np.ndarray) -> Arrays:
        if self._labels_signature is None:
            raise InputError(f"{self.location} lacks its `labels` signature. Export it again.")
        return _arrays(self._labels_signature(label_scores=tf.constant(scores)))


def _arrays(outputs: Mapping[str, tf.Tensor]) -> Arrays:
    return {name: value.numpy() for name, value in outputs.items() if name != "encoder_id"}
