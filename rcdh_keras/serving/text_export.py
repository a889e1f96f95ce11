"""Adds a text tower to an export: its files for LiteRT, and its signatures for TF Serving."""

import shutil
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf

from rcdh_keras import storage
from rcdh_keras.backbones.litert.text_encoder import LOGIT, TABLE, TOKENIZER, TextEncoder
from rcdh_keras.backbones.litert.tower_conversion import traced_text_tower
from rcdh_keras.backbones.records import Record
from rcdh_keras.encoding.encoder import Runtime
from rcdh_keras.errors import InputError

_PROBES = ("a red bus in the rain", "two dogs")
_LEAST_COSINE = 0.98  # The files are in int8.


class TextExport:
    """`files` are those of `converted_towers.text_files`."""

    def __init__(self, record: Record, files: dict[str, Path]) -> None:
        assert record.tokenizing
        self._record, self._tokenizing, self._files = record, record.tokenizing, files

    def signatures(self, identity: str) -> dict[str, Any]:
        # The table first, since it is held three times over while it is loaded.
        table = tf.Variable(np.load(self._files[TABLE]), trainable=False)
        tower = traced_text_tower(self._record, None)
        packed = zlib.compress(self._files[TOKENIZER].read_bytes())  # Under gRPC's 4 MB.
        logit = np.load(self._files[LOGIT])
        ids = tf.TensorSpec([None, self._tokenizing.length], tf.int32, "token_ids")

        @tf.function(input_signature=[ids])
        def text(token_ids: tf.Tensor) -> dict[str, tf.Tensor]:
            found = tower(tf.cast(tf.gather(table, token_ids), tf.float32))
            return {**found, "encoder_id": tf.fill(tf.shape(token_ids)[:1], identity)}

        @tf.function(input_signature=[tf.TensorSpec([None], tf.string, "ignored")])
        def tokenizer(ignored: tf.Tensor) -> dict[str, tf.Tensor]:
            rows = tf.shape(ignored)
            return {
                "tokenizer_bytes": tf.fill(rows, packed),
                "logit": tf.tile(logit[None], [rows[0], 1]),
                "encoder_id": tf.fill(rows, identity),
            }

        traced = text.get_concrete_function()
        traced.weights = table, tower.weights  # Keeps them alive.
        return {"text": traced, "tokenizer": tokenizer.get_concrete_function()}

    def write(self, folder: Path) -> dict[str, str]:
        """Returns each file's checksum."""
        copies = {name: shutil.copyfile(file, folder / name) for name, file in self._files.items()}
        self._on_litert = TextEncoder.on_litert(self._tokenizing, copies)(_PROBES)
        return {name: storage.checksum(file) for name, file in copies.items()}

    def check(self, runtime: Runtime) -> None:
        """That the `text` signature gives what the written files give."""

        def network(ids: np.ndarray) -> np.ndarray:
            return runtime.run("text", ids)["text_vector"]

        tokenizer, logit = self._files[TOKENIZER].read_bytes(), np.load(self._files[LOGIT])
        served = TextEncoder(self._tokenizing, tokenizer, network, logit)
        if not ((self._on_litert * served(_PROBES)).sum(axis=1) > _LEAST_COSINE).all():
            raise InputError(
                "LiteRT's text tower differs from the SavedModel's, so nothing was exported. "
                "Run `rcdh cache --clear`, and export it again."
            )
