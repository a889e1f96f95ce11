"""Runs an export's LiteRT models, without TensorFlow."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from rcdh_keras import cores, devices
from rcdh_keras.backbones.litert import lite_network
from rcdh_keras.backbones.litert.lite_network import LiteBackbone, LiteNetwork
from rcdh_keras.backbones.litert.text_encoder import TextEncoder
from rcdh_keras.codes import packed
from rcdh_keras.data.batches import Arrays
from rcdh_keras.encoding import exports
from rcdh_keras.encoding.encoder import Encoder, Rows, Runtime


def open_address(address: str) -> Encoder | None:
    if not (version := exports.find(Path(address))):
        return None
    info = exports.read_info(version)
    # The SavedModel of an int8 export is another encoder.
    if "saved_model_id" in info:
        return _of_export(version, info)
    has_gpu = devices.backend_name() == "tensorflow" and info["image_size"] and devices.gpu()
    if "lite" in info and lite_network.is_wanted() and not has_gpu:
        return _of_export(version, info)
    return None


def _of_export(version: Path, info: dict[str, Any]) -> Encoder:
    models: dict[str, bytes | Path] = {}
    for name, checksum in info["lite"].items():
        file = exports.checked_file(version, f"{name}.tflite", checksum)
        # A search by text needs only the other tower.
        models[name] = file if name == "backbone" and info.get("text") else file.read_bytes()
    return of_models(models, info, version)


def of_models(models: dict[str, Any], info: dict[str, Any], version: Path) -> Encoder:
    """`models` has those of `backbone`, `head`, `labels` and `maps` that the network needs."""
    return exports.encoder_of(info, LiteRT(models, info, version.resolve()), version)


class LiteRT(Runtime):
    def __init__(self, models: dict[str, Any], info: dict[str, Any], version: Path) -> None:
        self._info, self._version = info, version
        threads = cores.count() if info.get("vector_width") else 1
        self._networks = {
            name: LiteNetwork(models[name], threads=threads if name == "head" else 1)
            for name in models.keys() - {"backbone"}
        }
        if "backbone" in models:
            decoding = info["image_size"], info["decoder_version"]
            self._backbone = LiteBackbone(models["backbone"], *decoding)

    def run(self, signature: str, rows: Rows) -> Arrays:
        if isinstance(rows, np.ndarray):
            return packed(self._networks["labels" if signature == "labels" else "head"](rows))
        if "features" not in (found := self._backbone(rows)):
            return packed(found)
        outputs = self._networks["head"](found["features"])
        if signature == "serving_default":
            return packed(outputs)
        return {"label_scores": outputs["label_scores"]} | self._networks["maps"](found["features"])

    def text_tower(self) -> TextEncoder:
        return exports.text_tower(self._version, self._info)

    def opener(self) -> Callable[[], Encoder]:
        return functools.partial(_reopened, self._version)


def _reopened(version: Path) -> Encoder:
    return _of_export(version, exports.read_info(version))
