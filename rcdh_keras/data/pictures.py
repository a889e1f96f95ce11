"""Knows a photo by its picture data, whatever its name and its metadata are."""

import base64
import io
import itertools
import struct
from collections.abc import Iterator

import numpy as np
import xxhash
from PIL import Image, ImageSequence

from rcdh_keras.data.decoding import photo_files, raw

_PNG_PICTURE = (b"IHDR", b"PLTE", b"tRNS", b"IDAT", b"fdAT")
_WEBP_PICTURE = (b"VP8 ", b"VP8L", b"ALPH", b"ANMF")
_START_OF_SCAN, _COMMENT, _FIRST_APPLICATION = 0xDA, 0xFE, 0xE0
_MOST_PAGES = 1000
_SIDE, _LEAST_LIKENESS = 12, 0.8
_CROPS = (0.08, 0.16, 0.24)  # The share of a side that is cut off, evenly.
_TILE, _GROUND = 16, 100  # In pixels: a side, and how many of a tile are its ground.
_WAVES = np.cos(np.pi * np.arange(_SIDE)[:, None] * (np.arange(_SIDE) + 0.5) / _SIDE)
_FREQUENCIES = np.hypot(*np.mgrid[:_SIDE, :_SIDE])
# Many photos are light above and dark below, so fine patterns count for more.
_WEIGHTS = np.where(_FREQUENCIES < 9, _FREQUENCIES, 0)


def picture_hash(data: bytes) -> str:
    digest = xxhash.xxh3_128()
    for part in _picture_data(data):
        digest.update(part)
    return digest.hexdigest()


def _picture_data(data: bytes) -> list[bytes | memoryview]:
    parts: list[bytes | memoryview] = []
    if data.startswith(b"\xff\xd8"):
        parts += _of_jpeg(data)
    elif data.startswith(b"\x89PNG"):
        parts += _chunks(data, 8, ">I4s", _PNG_PICTURE)
    elif data.startswith(b"RIFF") and data[8:12] == b"WEBP":
        parts += _chunks(data, 12, "<4sI", _WEBP_PICTURE)
    elif raw.is_raw(data):
        parts += _of_sensor(data)
    if parts:
        return parts
    with photo_files.opened(data) as image:
        pixels, palette = image.tobytes(), bytes(image.getpalette() or ())
        parts = [repr((image.size, image.mode)).encode(), palette, pixels]
        later_pages = itertools.islice(ImageSequence.Iterator(image), 1, _MOST_PAGES)
        return [*parts, *(xxhash.xxh3_128_digest(page.tobytes()) for page in later_pages)]


def _of_jpeg(data: bytes) -> list[memoryview]:
    """Its tables and scans. Empty if its segments do not follow each other."""
    parts, at, view = list[memoryview](), 2, memoryview(data)
    while at + 4 <= len(data) and data[at] == 0xFF:
        if (marker := data[at + 1]) == 0xFF:
            at += 1
            continue
        if marker == _START_OF_SCAN:
            end = data.find(b"\xff\xd9", at)
            return [*parts, view[at : len(data) if end < 0 else end]]
        start, at = at, at + 2 + int.from_bytes(data[at + 2 : at + 4])
        if marker != _COMMENT and marker & 0xF0 != _FIRST_APPLICATION:
            parts.append(view[start:at])
    return []


def _chunks(data: bytes, at: int, layout: str, kinds: tuple[bytes, ...]) -> Iterator[memoryview]:
    is_png = layout.startswith(">")
    while at + 8 <= len(data):
        kind, size = struct.unpack_from(layout, data, at)[:: -1 if is_png else 1]
        if kind in kinds:
            yield memoryview(data)[at + 8 : at + 8 + size]
        at += 8 + size + (4 if is_png else size % 2)


def _of_sensor(data: bytes) -> list[bytes]:
    """Empty if it cannot be read, which developing it then explains."""
    try:
        import rawpy

        with rawpy.imread(io.BytesIO(data)) as file:
            return [file.raw_image.tobytes()]
    except Exception:  # LibRaw has a class for each of its errors.
        return []


# Tells a retouched photo from another one, by tiny grey copies.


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


def is_a_document(data: bytes) -> bool:
    """A page, a scan or a screenshot: sharp marks on plain ground. Some photos are so too."""
    grey = np.asarray(photo_files.thumbnail(data, 32 * _TILE).convert("L"), np.int16)
    rows, columns = (side // _TILE for side in grey.shape)
    tiles = grey[: rows * _TILE, : columns * _TILE].reshape(rows, _TILE, columns, _TILE)
    tones = np.sort(tiles.swapaxes(1, 2).reshape(-1, _TILE**2))
    contrast = tones[:, -1] - tones[:, 0]
    # The narrowest range of tones that holds a tile's ground, as a share of its contrast.
    ground = (tones[:, _GROUND:] - tones[:, :-_GROUND]).min(axis=1) / np.maximum(contrast, 1)
    marked, inked = contrast > 24, (contrast > 60) & (ground < 0.04)
    is_all_print = (ground[marked] < 0.08).sum() >= 0.75 * marked.sum()
    return bool(is_all_print or inked.mean() > 0.25)
