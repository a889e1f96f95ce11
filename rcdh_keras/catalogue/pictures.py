"""Knows a photo by its picture data, whatever its name and its metadata are."""

import io
import struct
from collections.abc import Iterator

import xxhash

from rcdh_keras.data.decoding import photo_files, raw

_PNG_PICTURE = (b"IHDR", b"PLTE", b"tRNS", b"IDAT")
_WEBP_PICTURE = (b"VP8 ", b"VP8L", b"ALPH", b"ANMF")
_START_OF_SCAN, _COMMENT, _FIRST_APPLICATION = 0xDA, 0xFE, 0xE0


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
        return [repr((image.size, image.mode)).encode(), palette, pixels]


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
