"""Sound photos that the usual decoders misread or refuse."""

import io
import re
import struct
from collections.abc import Callable
from typing import Any

import numpy as np
from PIL import ExifTags, Image

from rcdh_keras.errors import PhotoError

# Files seldom say how many of their 16 bits are used: take the fewest of 8, 10, 12, 14 or 16.
DEPTH_LIMITS = (2**8, 2**10, 2**12, 2**14)
_BITS_A_SAMPLE = 258  # A TIFF tag.
_MOST_SAMPLES = 4
LONGEST_SIDE = 65_500  # For libjpeg. The format allows 65,535, which panoramas reach.
_REDUCTION, _BLOCK = 4, 8
_SCAN, _END = b"\xff\xda", b"\xff\xd9"
_NOTHING = (128, 128, 128)  # What the decoder fills a gap with.


# Photos with more than 8 bits a sample, as from X-ray machines, microscopes and satellites.


def is_deep(image: Image.Image) -> bool:
    return image.mode.startswith("I") or image.mode == "F"


def as_words(image: Image.Image) -> np.ndarray:
    """uint16. Floats run from 0 to 1; what lies outside is clipped."""
    grey = np.asarray(image)
    if image.mode == "F":
        return (np.clip(np.round(np.nan_to_num(grey) * 255), 0, 255) * 257).astype(np.uint16)
    return np.clip(grey, 0, 2**16 - 1).astype(np.uint16)


def as_bytes(image: Image.Image) -> np.ndarray:
    words = as_words(image)
    shift = 8 if image.mode == "F" else 2 * int((words.max() >= np.array(DEPTH_LIMITS)).sum())
    return (words >> shift).astype(np.uint8)


def fault(image: Image.Image) -> str | None:
    """Why a TIFF decodes nearly blank, where no scale for it would be more than a guess."""
    if is_deep(image):
        return out_of_range(np.asarray(image))
    deep = np.max(getattr(image, "tag_v2", {}).get(_BITS_A_SAMPLE, 8)) > 8
    if deep and np.asarray(image.convert("RGB")).max() < 64:
        return "its colours use only the lower bits of 16"
    return image.info.get("fault")


def out_of_range(values: np.ndarray) -> str | None:
    top = 1 if values.dtype.kind == "f" else 2**16 - 1
    outside = ~((values >= -0.01 * top) & (values <= 1.01 * top))
    if outside.mean() > 0.01 or (top == 1 and 0 < values.max() < 0.1):
        finite = np.nan_to_num(values, posinf=0, neginf=0)
        return f"its values run from {finite.min():g} to {finite.max():g}, not from 0 to {top}"
    return None


# TIFF files of floats in colour, or of half or double floats, which Pillow cannot open.


def read(data: bytes, require_size: Callable[[int, int], None]) -> Image.Image | None:
    """None for any other file."""
    if not data.startswith((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")):
        return None
    import tifffile

    with tifffile.TiffFile(io.BytesIO(data)) as file:
        page = file.pages.first
        if page.dtype is None or page.dtype.kind != "f" or page.imagedepth > 1:
            return None
        if page.samplesperpixel not in (1, 3, _MOST_SAMPLES):
            raise PhotoError(f"it has {page.samplesperpixel} channels; save it as grey or RGB")
        require_size(page.imagewidth, page.imagelength)
        values = page.asarray(maxworkers=1)
        values = np.moveaxis(values, 0, -1) if page.axes.startswith("S") else values
        turn = page.tags.valueof("Orientation", 1)
    image = Image.fromarray(np.rint(np.nan_to_num(values).clip(0, 1) * 255).astype(np.uint8))
    image.getexif()[ExifTags.Base.Orientation] = int(turn)
    image.format, image.info["fault"] = "TIFF", out_of_range(values)
    return image


# Sound JPEG files that libjpeg takes for damaged ones.


def with_end(data: bytes) -> bytes:
    """Adds a missing end marker. A file that is cut within its picture stays as it is."""
    if data.endswith(_END) or data.find(_END, data.rfind(_SCAN)) >= 0:
        return data
    whole = data.removesuffix(b"\xff")
    # Had the decoder needed more, it would have read on into these, and given two pictures.
    first, second = (_small(whole + filler * 64 + _END) for filler in (b"\0", b"\xa5"))
    is_whole = first.tobytes() == second.tobytes()
    last = first.getpixel((first.width - 1, first.height - 1))
    return whole + _END if is_whole and last != _NOTHING else data


def refolded(data: bytes, image: Any) -> Image.Image:
    """One past `LONGEST_SIDE`, reduced. Its run of blocks is decoded as rows of another length."""
    frame = _frame_at(data, image.size)
    if frame < 0 or image.info.get("progressive"):
        raise PhotoError(f"it is over {LONGEST_SIDE:,} pixels long; scale it down")
    sampling = [layer[1:3] for layer in image.layer] if len(image.layer) > 1 else [(1, 1)]
    block = _BLOCK * np.max(sampling, axis=0)
    across, down = -(-np.array(image.size) // block)
    side = int(np.sqrt(across * down)) + 1
    size = struct.pack(">HH", side * block[1], side * block[0])
    square = np.asarray(_small(data[:frame] + size + data[frame + len(size) :]))
    width, height = block // _REDUCTION
    run = square.reshape(side, height, side, width, 3).swapaxes(1, 2).reshape(-1, height, width, 3)
    rows = run[: across * down].reshape(down, across, height, width, 3).swapaxes(1, 2)
    small = Image.fromarray(rows.reshape(down * height, -1, 3))
    small = small.crop((0, 0, -(-image.width // _REDUCTION), -(-image.height // _REDUCTION)))
    small.format, small.info["exif"] = "PANORAMA", image.info.get("exif", b"")
    return small


def _frame_at(data: bytes, size: tuple[int, int]) -> int:
    """Where a sequential JPEG states this size, or -1."""
    stated = b"\x08" + struct.pack(">HH", *size[::-1])
    found = re.search(rb"\xff[\xc0\xc1\xc9]\0.(?=%s)" % re.escape(stated), data, re.DOTALL)
    return found.end() + 1 if found else -1


def _small(data: bytes) -> Image.Image:
    with Image.open(io.BytesIO(data), formats=["JPEG"]) as image:
        image.draft(None, tuple(max(side // _REDUCTION, 1) for side in image.size))  # type: ignore[arg-type]
        image.decodermaxblock = len(data)
        return image.convert("RGB")
