"""What all decoders share: their versions, the sizes of images, and the limits on files."""

from typing import Any, TypeAlias

from rcdh_keras.errors import InputError, require_integer

# Add one when a file's pixels would change.
# 2 scales deep PNGs by the bits that they use, and turns photos by XMP too.
DECODER_VERSION = 2
# As 2, but it resizes bilinearly, as SigLIP's own processor does.
BILINEAR = 3
Size: TypeAlias = int | tuple[int, int]
MAX_FILE_BYTES = 256 * 2**20
# JPEGs are decoded at reduced scale, so a 200-megapixel phone photo costs little.
MAX_JPEG_PIXELS = 256_000_000
MAX_PIXELS = 100_000_000
MAX_LABELS = 20_000


# The versions of the decoder. A model keeps the one that it was trained with.


def least_jpeg_side(size: int, version: int) -> int:
    """A large JPEG is reduced while it is decoded, but its shorter side keeps this many pixels."""
    return 2 * size if version == BILINEAR else size


# A longer side is shrunk before a short one is enlarged, or a thin strip would take gigabytes.
STRIP_LENGTH = 8192


# The size that photos are resized to: one number for a square, or `(height, width)`.


def sides(size: Size) -> tuple[int, int]:
    return (size[0], size[1]) if isinstance(size, tuple | list) else (size, size)


def checked_size(size: Any) -> Size:
    """A square is always one number, since encoder ids and the cache's keys hold it so."""
    if isinstance(size, tuple | list) and len(size) != 2:
        raise InputError(f"`image_size` must be a number or (height, width). Received: {size}")
    height, width = (require_integer("image_size", side, 1) for side in sides(size))
    return height if height == width else (height, width)
