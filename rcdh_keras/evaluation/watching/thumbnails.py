"""Small files of images that came as arrays, so that they can be shown like any photo."""

import tempfile
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from rcdh_keras.models.input_scale import LEAST_BRIGHTEST

_SIZE = 96


class Thumbnails:
    """In a temporary folder, by a key for each image. So each is written only once."""

    def __init__(self) -> None:
        self._folder = tempfile.TemporaryDirectory(prefix="rcdh-thumbnails-")
        self._written: set[str] = set()

    def add(self, images: Any, keys: Sequence[str]) -> None:
        if len(images.shape) != 4 or images.shape[3] not in (1, 3) or self._written >= set(keys):
            return
        for image, key in zip(_as_bytes(np.asarray(images, np.float32)), keys, strict=True):
            picture = Image.fromarray(image[..., 0] if image.shape[2] == 1 else image)
            picture.thumbnail((_SIZE, _SIZE))
            picture.save(Path(self._folder.name, key), "JPEG", quality=90)
        self._written.update(keys)

    def path(self, key: str) -> str:
        return str(Path(self._folder.name, key)) if key in self._written else ""

    def keep_only(self, keys: Collection[str]) -> None:
        """A dataset that augments gives new images in each pass."""
        for key in self._written.difference(keys):
            Path(self.path(key)).unlink()
            self._written.remove(key)

    def close(self) -> None:
        self._folder.cleanup()


def _as_bytes(images: np.ndarray) -> np.ndarray:
    """Images that are not from 0 to 255 are stretched to that."""
    lowest, highest = min(images.min(), 0), max(images.max(), 1)
    if lowest < 0 or not LEAST_BRIGHTEST <= highest <= 255:
        images = (images - lowest) * (255 / (highest - lowest))
    return np.nan_to_num(images).round().astype(np.uint8)
