"""Tells a retouched photo from another one, by tiny grey copies."""

import base64
from collections.abc import Iterator

import numpy as np
from PIL import Image

from rcdh_keras.data.decoding import photo_files

_SIDE, _LEAST_LIKENESS = 12, 0.8
_CROPS = (0.08, 0.16, 0.24)  # The share of a side that is cut off, evenly.
_WAVES = np.cos(np.pi * np.arange(_SIDE)[:, None] * (np.arange(_SIDE) + 0.5) / _SIDE)
_FREQUENCIES = np.hypot(*np.mgrid[:_SIDE, :_SIDE])
# Many photos are light above and dark below, so fine patterns count for more.
_WEIGHTS = np.where(_FREQUENCIES < 9, _FREQUENCIES, 0)


def looks_of(data: bytes) -> str:
    grey = photo_files.thumbnail(data, 8 * _SIDE).convert("L")
    return base64.b64encode(grey.resize((_SIDE, _SIDE), Image.Resampling.BOX).tobytes()).decode()


def look_alike(old: str, new: str) -> bool:
    """Despite other tones, another size, a quarter turn, a mirroring or a small crop."""
    first, second = (
        Image.frombytes("L", (_SIDE, _SIDE), base64.b64decode(text)) for text in (old, new)
    )
    turned = [second, *map(second.transpose, Image.Transpose)]
    pairs = [(first, one) for one in turned] + [(one, second) for one in _cropped(first)]
    return any((_patterns(a) * _patterns(b)).sum(1).max() > _LEAST_LIKENESS for a, b in pairs)


def _cropped(image: Image.Image) -> Iterator[Image.Image]:
    for near, far in ((_SIDE * share / 2, _SIDE * (1 - share / 2)) for share in _CROPS):
        yield image.resize(image.size, Image.Resampling.BICUBIC, (near, near, far, far))


def _patterns(image: Image.Image) -> np.ndarray:
    """Two unit vectors: of its tones, and of their ranks, which a tone curve keeps."""
    tones = np.asarray(image, float)
    ranks = np.searchsorted(np.sort(tones, None), tones)
    patterns = (_WAVES @ np.stack([tones, ranks]) @ _WAVES.T * _WEIGHTS).reshape(2, -1)
    return np.asarray(patterns / np.maximum(np.linalg.norm(patterns, axis=1, keepdims=True), 1))
