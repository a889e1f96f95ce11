"""Runs an export's SavedModel on TensorFlow, or the very graph that a model's export would hold."""

import functools
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import tensorflow as tf

from rcdh_keras import devices
from rcdh_keras.backbones.litert.text_encoder import TextEncoder
from rcdh_keras.data.batches import Arrays
from rcdh_keras.data.decoding.images import photo_errors
from rcdh_keras.encoding import exports
from rcdh_keras.encoding.encoder import Encoder, Rows, Runtime
from rcdh_keras.errors import InputError


def open_address(address: str) -> Encoder | None:
    return of_export(version) if (version := exports.find(Path(address))) else None


def of_export(version: Path) -> Encoder:
    info, version = exports.read_info(version), version.resolve()
    info["encoder_id"] = info.get("saved_model_id", info["encoder_id"])
    try:
        signatures = tf.saved_model.load(str(version)).signatures
    except (OSError, KeyError, tf.errors.OpError) as error:
        raise InputError(f"{version} is damaged ({str(error)[:120]}). Export it again.") from None
    text = functools.partial(exports.text_tower, version, info)
    runtime = SavedModel(signatures, text, functools.partial(of_export, version), version)
    return exports.encoder_of(info, runtime, version)


class SavedModel(Runtime):
    def __init__(
        self,
        signatures: Mapping[str, Any],
        text: Callable[[], TextEncoder],
        opener: Callable[[], Encoder] | None,
        place: Path | None,
    ) -> None:
        self._signatures, self._text, self._opener, self._place = signatures, text, opener, place

    def run(self, signature: str, rows: Rows) -> Arrays:
        if signature not in self._signatures:
            raise InputError(f"{self._place} lacks its `{signature}` signature. Export it again.")
        devices.say_where(devices.gpu() if devices.backend_name() == "tensorflow" else None)
        function = self._signatures[signature]
        (spec,) = tf.nest.flatten(function.structured_input_signature)
        with photo_errors():
            outputs = function(**{spec.name: tf.constant(rows)})
        return {name: value.numpy() for name, value in outputs.items() if name != "encoder_id"}

    def text_tower(self) -> TextEncoder:
        return self._text()

    def opener(self) -> Callable[[], Encoder] | None:
        return self._opener
