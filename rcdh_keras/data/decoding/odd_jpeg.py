"""Sound JPEG files that libjpeg takes for damaged ones."""

import io
import re
import struct
from typing import Any

import numpy as np
from PIL import Image

from rcdh_keras.errors import PhotoError

LONGEST_SIDE = 65_500  # For libjpeg. The format allows 65,535, which panoramas reach.
_REDUCTION, _BLOCK = 4, 8
_SCAN, _END = b"\xff\xda", b"\xff\xd9"
_NOTHING = (128, 128, 128)  # What the decoder fills a gap with.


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
