"""Runs an export's SavedModel on TensorFlow, or the very graph that a model's export would hold."""

import functools
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import keras
import tensorflow as tf

from rcdh_keras.backbones.litert.converted_towers import text_files
from rcdh_keras.backbones.litert.text_encoder import TextEncoder
from rcdh_keras.data.batches import Arrays
from rcdh_keras.data.decoding.images import photo_errors
from rcdh_keras.encoding import exports, graph
from rcdh_keras.encoding.encoder import Encoder, Rows, Runtime
from rcdh_keras.encoding.network import Network, network_of
from rcdh_keras.encoding.saved import load_model
from rcdh_keras.errors import InputError


def open_address(address: str) -> Encoder:
    """An export, a run folder or a `.keras` file."""
    if version := exports.find(path := Path(address)):
        return of_export(version)
    return of_model(load_model(path), path)


def of_export(version: Path) -> Encoder:
    info, version = exports.read_info(version), version.resolve()
    info["encoder_id"] = info.get("saved_model_id", info["encoder_id"])
    try:
        signatures = tf.saved_model.load(str(version)).signatures
    except (OSError, KeyError, tf.errors.OpError) as error:
        raise InputError(f"{version} is damaged ({str(error)[:120]}). Export it again.") from None
    runtime = SavedModel(signatures, functools.partial(exports.text_tower, version, info), version)
    return exports.encoder_of(info, runtime, version)


def of_model(model: keras.Model | Network, file: Path | None = None) -> Encoder:
    record = (network := network_of(model)).text

    def text_tower() -> TextEncoder:
        assert record and record.tokenizing
        return TextEncoder.on_litert(record.tokenizing, text_files(record))

    runtime = SavedModel(graph.signatures(network), text_tower, file and file.resolve())
    encoder = exports.encoder_of(graph.info(network), runtime, file or "")
    encoder.roles = network.roles
    return encoder


class SavedModel(Runtime):
    def __init__(
        self, signatures: Mapping[str, Any], text: Callable[[], TextEncoder], place: Path | None
    ) -> None:
        self._signatures, self._text, self._place = signatures, text, place

    def run(self, signature: str, rows: Rows) -> Arrays:
        if signature not in self._signatures:
            raise InputError(f"{self._place} lacks its `{signature}` signature. Export it again.")
        function = self._signatures[signature]
        (spec,) = tf.nest.flatten(function.structured_input_signature)
        with photo_errors():
            outputs = function(**{spec.name: tf.constant(rows)})
        return {name: value.numpy() for name, value in outputs.items() if name != "encoder_id"}

    def text_tower(self) -> TextEncoder:
        return self._text()

    def opener(self) -> Callable[[], Encoder] | None:
        return functools.partial(open_address, str(self._place)) if self._place else None
