"""The encoder that runs an export's LiteRT models, without TensorFlow."""

from pathlib import Path
from typing import Any, Self

import numpy as np

from rcdh_keras import cores, storage
from rcdh_keras.backbones.litert.lite_network import LiteBackbone, LiteNetwork
from rcdh_keras.codes import packed
from rcdh_keras.data.batches import Arrays
from rcdh_keras.errors import InputError
from rcdh_keras.serving.export_encoder import ExportEncoder


def file_of(version: Path, name: str) -> Path:
    return version / "assets.extra" / f"{name}.tflite"


class LiteEncoder(ExportEncoder):
    """`models` has those of `backbone`, `head`, `labels` and `maps` that the network needs."""

    def __init__(self, models: dict[str, Any], info: dict[str, Any], location: Path) -> None:
        self._describe(info)
        self.location = str(location.resolve())
        if "head" in models:
            self._head = LiteNetwork(
                models["head"], threads=cores.count() if self.vector_width else 1
            )
        if "backbone" in models:
            decoding = info["image_size"], info["decoder_version"]
            self._backbone = LiteBackbone(models["backbone"], *decoding)
        if "maps" in models:
            self._maps = LiteNetwork(models["maps"])
        if "labels" in models:
            self._labels = LiteNetwork(models["labels"])

    @classmethod
    def from_export(cls, version: Path, info: dict[str, Any]) -> Self:
        models: dict[str, bytes | Path] = {}
        for name, checksum in info["lite"].items():
            file = file_of(version, name)
            if not file.is_file() or storage.checksum(file) != checksum:
                raise InputError(f"{file} is damaged or missing. Export it again.")
            # A search by text needs only the other tower.
            models[name] = file if name == "backbone" and info.get("text") else file.read_bytes()
        return cls(models, info, version)

    def run(self, files: list[bytes]) -> Arrays:
        self.require_photos()
        found = self._backbone(files)
        return self._run_vectors(found["features"]) if "features" in found else packed(found)

    def locate(self, files: list[bytes]) -> Arrays:
        self.require_label_maps()
        features = self._backbone(files)["features"]
        return {"label_scores": self._head(features)["label_scores"]} | self._maps(features)

    def _run_vectors(self, vectors: np.ndarray) -> Arrays:
        return packed(self._head(vectors))

    def _hash_labels(self, scores: np.ndarray) -> Arrays:
        return packed(self._labels(scores))
