"""Cameras' RAW files: telling them from other photos, and developing them with LibRaw."""

import io
import os
import struct
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, TiffImagePlugin

from rcdh_keras.data.decoding import turns
from rcdh_keras.errors import PhotoError

SUFFIXES = (
    *(".dng", ".cr2", ".cr3", ".crw", ".nef", ".nrw", ".arw", ".sr2", ".srf", ".raf", ".orf"),
    *(".rw2", ".rwl", ".pef", ".srw", ".3fr", ".iiq", ".erf", ".mrw", ".kdc", ".dcr", ".mos"),
)
# Each kind's mark, after its offset. The other kinds are TIFF files with sensor data in them.
_MARKS = (
    *((0, mark) for mark in (b"FUJIFILM", b"IIRO", b"IIRS", b"MMOR", b"IIU\0", b"\0MRM")),
    *((4, b"ftypcrx "), (6, b"HEAPCCDR"), (8, b"CR\x02"), (8, b"IIII")),
)
_PHOTOMETRIC, _SUB_IFDS, _DNG_VERSION = 262, 330, 50706
_SENSOR_DATA = (32803, 34892)  # A colour filter array, and linear raw.
_LONGEST_SIDE, _SMALLEST_PREVIEW = 2048, 256
_TURN_OF_FLIP = (1, 2, 4, 3, 5, 8, 6, 7)


def is_raw(data: bytes) -> bool:
    """By content. Pillow would open many of them, and give only their thumbnail."""
    if any(data.startswith(mark, offset) for offset, mark in _MARKS):
        return True
    if not data.startswith((b"II*\0", b"MM\0*")):
        return False
    try:
        first = _directory(data, None)
        inner = first.get(_SUB_IFDS, ())
        offsets = list(inner) if isinstance(inner, tuple) else [inner]
        found = [first, *(_directory(data, offset) for offset in offsets[:8])]
        return _DNG_VERSION in first or any(one.get(_PHOTOMETRIC) in _SENSOR_DATA for one in found)
    except (OSError, ValueError, TypeError, struct.error):
        return False


def developed(data: bytes, require_size: Callable[[int, int], None]) -> Image.Image:
    """Upright, with the camera's white balance, and no larger than is needed to show it."""
    with (rawpy := _rawpy()).RawPy() as file:
        file.open_buffer(io.BytesIO(data))
        require_size(file.sizes.raw_width, file.sizes.raw_height)
        large = max(file.sizes.width, file.sizes.height) > _LONGEST_SIDE
        try:
            image = Image.fromarray(file.postprocess(half_size=large, use_camera_wb=True).squeeze())
        except rawpy.LibRawError as error:  # Such as a compression that LibRaw lacks.
            image = _preview(data, require_size, error)
    image.thumbnail((_LONGEST_SIDE, _LONGEST_SIDE))
    image.format = "RAW"
    return image


def _preview(
    data: bytes, require_size: Callable[[int, int], None], cause: Exception
) -> Image.Image:
    """The camera's own picture, if it is larger than an icon."""
    with (rawpy := _rawpy()).RawPy() as file:
        file.open_buffer(io.BytesIO(data))
        try:
            content = file.extract_thumb().data
        except rawpy.LibRawError:
            raise cause from None
    image = (
        Image.open(io.BytesIO(content)) if isinstance(content, bytes) else Image.fromarray(content)
    )
    require_size(*image.size)
    if max(image.size) < _SMALLEST_PREVIEW:
        raise cause
    image.draft("RGB", (_LONGEST_SIDE // 2, _LONGEST_SIDE // 2))
    return turns.upright(Image.fromarray(np.asarray(image.convert("RGB"))), turn_of(data))


def turn_of(data: bytes) -> int:
    """Its orientation, as EXIF counts them."""
    with _rawpy().RawPy() as file:
        file.open_buffer(io.BytesIO(data))
        return _TURN_OF_FLIP[file.sizes.flip % 8]


def _rawpy() -> Any:
    try:
        import rawpy
    except ImportError:
        raise PhotoError('RAW needs the `raw` extra: pip install ".[raw]"') from None
    return rawpy


def twins(photos: Iterable[Path]) -> dict[Path, Path]:
    """Each RAW file that lies beside a developed photo of the same name, with that photo."""
    listed = list(photos)
    raws = {photo for photo in listed if photo.name.lower().endswith(SUFFIXES)}
    others = {_shot(photo): photo for photo in reversed(listed) if raws and photo not in raws}
    return {raw: others[_shot(raw)] for raw in sorted(raws) if _shot(raw) in others}


def _shot(photo: Path) -> str:
    return os.path.splitext(photo)[0]


def _directory(data: bytes, offset: int | None) -> Any:
    directory, file = TiffImagePlugin.ImageFileDirectory_v2(data[:8]), io.BytesIO(data)
    file.seek(directory.next if offset is None else offset)
    directory.load(file)
    return directory
