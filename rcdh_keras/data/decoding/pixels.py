"""`images.decode` without TensorFlow. Tests hold the two to the same pixels."""

import functools
import math
import re
import struct

import numpy as np
from PIL import Image
from scipy import sparse

from rcdh_keras import cores
from rcdh_keras.data.decoding import turns
from rcdh_keras.data.decoding.conventions import (
    BILINEAR,
    STRIP_LENGTH,
    Size,
    least_jpeg_side,
    sides,
)
from rcdh_keras.data.decoding.photo_files import opened, prepare
from rcdh_keras.data.decoding.unusual_files import DEPTH_LIMITS

_XMP_ORIENTATION = re.compile(rb"(?:>|[^>].)([1-8])", re.DOTALL)
_JPEG_HEADER_BYTES, _EXIF_BYTES, _EXIF_ENTRIES = 2**18, 2**16, 64
_ORIENTATION_TAG = 0x0112
_VALUES_A_STRIP = 1024  # Only so many columns are floats at a time.
# By a PNG's colour type: the raw modes in which Pillow gives what a 16-bit read leaves out.
_LOW_BYTES = {2: "RGB;16L", 4: "RGBA", 6: "RGBA;16L"}


def decode(data: bytes, size: Size, version: int) -> np.ndarray:
    """A photo as upright RGB on white, resized whole: float32 `[h, w, 3]`, 0-255."""
    if data.startswith(b"\xff\xd8\xff"):
        image = _jpeg(data, least_jpeg_side(max(sides(size)), version))
        data = data[:_JPEG_HEADER_BYTES]
        exif = data.partition(b"Exif\0\0")[2]
    elif data.startswith(b"\x89PNG"):
        image, exif = _png(data, version), data.partition(b"eXIf")[2]
    elif data[8:12] == b"WEBP":
        with opened(data) as file:
            image = _on_white(file)
        exif = data.partition(b"EXIF")[2][4:].removeprefix(b"Exif\0\0")
    else:
        return decode(prepare(data), size, version)
    orientation = _exif_orientation(exif) or (version > 1 and _xmp_orientation(data))
    upright, (height, width) = turns.upright(image, orientation), sides(size)
    method = Image.Resampling.BILINEAR if version == BILINEAR else Image.Resampling.BICUBIC
    if upright.width < width and upright.height > STRIP_LENGTH:
        upright = upright.resize((upright.width, height), method)
    if upright.height < height and upright.width > STRIP_LENGTH:
        upright = upright.resize((width, upright.height), method)
    if version == BILINEAR:
        return np.asarray(upright.resize((width, height), method), np.float32)
    return _resized(upright, size)


def decode_batch(files: list[bytes], size: Size, version: int) -> np.ndarray:
    """On all cores, and in uint8, which is a quarter of the way to a GPU."""
    return np.stack(cores.on_all(lambda one: decode(one, size, version).astype(np.uint8), files))


def _resized(image: Image.Image, size: Size) -> np.ndarray:
    """Not by Pillow, which rounds between its two passes or else takes three times as long."""
    height, width = sides(size)
    lines, down = np.asarray(image).reshape(image.height, -1), _bicubic(image.height, height)
    starts = range(0, lines.shape[1], _VALUES_A_STRIP)
    short = np.hstack([down @ lines[:, at : at + _VALUES_A_STRIP] for at in starts])
    turned = _bicubic(image.width, width) @ short.T.reshape(image.width, -1)
    np.rint(turned, out=turned).clip(0, 255, out=turned)
    return turned.reshape(-1, height).T.reshape(height, width, 3)


@functools.lru_cache(maxsize=128)
def _bicubic(length: int, size: int) -> sparse.csr_array:
    """`[size, length]`: Keys's cubic with a = -0.5, widened when shrinking."""
    step = length / size
    centres, reach = (np.arange(size)[:, None] + 0.5) * step, math.ceil(2 * max(step, 1))
    taken = centres.astype(int) + np.arange(-reach, reach + 1)
    x = np.abs(taken + 0.5 - centres) / max(step, 1)
    weights = np.where(x < 1, (1.5 * x - 2.5) * x**2 + 1, ((2.5 - 0.5 * x) * x - 4) * x + 2)
    used = (x < 2) & (taken >= 0) & (taken < length)
    weights /= np.sum(weights, axis=1, keepdims=True, where=used)
    places = np.nonzero(used)[0], taken[used]
    return sparse.csr_array((weights[used], places), (size, length), np.float32)


def _jpeg(data: bytes, size: int) -> Image.Image:
    with opened(data) as image:
        image.draft(None, (size, size))
        if image.mode != "CMYK":
            return image.convert("RGB")
        inks = np.asarray(image, np.uint16)
        light = 255 - inks if "adobe" in image.info else inks  # Pillow inverts them regardless.
    return Image.fromarray((light[..., :3] * light[..., 3:] // 255).astype(np.uint8))


def _png(data: bytes, version: int) -> Image.Image:
    with opened(data) as image:
        image.verify()  # Checksums, which `load` ignores.
    with opened(data) as image:
        if data[24] != 16:
            return _on_white(image)
        words = _words(data, image)
    shift = 8 if version == 1 else 2 * int((words[..., :3].max() >= np.array(DEPTH_LIMITS)).sum())
    words >>= np.array([shift, shift, shift, 8], np.uint16)
    return _on_white(Image.fromarray(words.astype(np.uint8)))


def _words(data: bytes, image: Image.Image) -> np.ndarray:
    """A 16-bit PNG as uint16 RGBA."""
    words = np.full((image.height, image.width, 4), 2**16 - 1, np.uint16)
    if (kind := data[25]) not in _LOW_BYTES:
        words[..., :3] = np.asarray(image)[..., None]
    else:
        # Pillow has no public way to the low bytes of colours, so its plan for reading is changed.
        with opened(data) as again:
            again.tile = [tile._replace(args=_LOW_BYTES[kind]) for tile in again.tile]  # type: ignore[attr-defined]
            low = np.asarray(again)[..., [1, 1, 1, 3] if kind == 4 else slice(None)]
        words[..., : low.shape[2]] = np.asarray(image, np.uint16) << 8 | low
    if (clear := image.info.get("transparency")) is not None:
        words[(words[..., :3] == clear).all(axis=2), 3] = 0
    return words


def _on_white(image: Image.Image) -> Image.Image:
    if not image.has_transparency_data:
        return image.convert("RGB")
    pixels = np.asarray(image.convert("RGBA"))
    ink = (255 - pixels[..., :3]).astype(np.uint16) * pixels[..., 3:]
    return Image.fromarray(255 - ((ink + 127) // 255).astype(np.uint8))


def _exif_orientation(exif: bytes) -> int:
    """0 if there is none. Not Pillow's, which looks in places where the graph does not."""
    if (order := {b"MM\0*": ">", b"II*\0": "<"}.get(exif[:4])) is None:
        return 0
    block = exif[:_EXIF_BYTES].ljust(_EXIF_BYTES + 2 + 12 * _EXIF_ENTRIES, b"\0")
    start = min(struct.unpack_from(f"{order}I", block, 4)[0], _EXIF_BYTES)
    count = min(struct.unpack_from(f"{order}H", block, start)[0], _EXIF_ENTRIES)
    entries = struct.iter_unpack(f"{order}H6xH2x", block[start + 2 : start + 2 + 12 * count])
    found = max((value for tag, value in entries if tag == _ORIENTATION_TAG), default=0)
    return found if found <= 8 else 0


def _xmp_orientation(data: bytes) -> int:
    found = _XMP_ORIENTATION.match(data.partition(b"tiff:Orientation")[2][:3])
    return int(found[1]) if found else 0
