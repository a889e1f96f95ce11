"""TIFF files of floats in colour, or of half or double floats, which Pillow cannot open."""

import io
from collections.abc import Callable

import numpy as np
from PIL import ExifTags, Image

from rcdh_keras.data.decoding import deep_grey
from rcdh_keras.errors import PhotoError

_MOST_SAMPLES = 4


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
    image.format, image.info["fault"] = "TIFF", deep_grey.out_of_range(values)
    return image
