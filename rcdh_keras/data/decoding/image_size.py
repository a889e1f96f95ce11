"""The size that photos are resized to: one number for a square, or `(height, width)`."""

from typing import Any, TypeAlias

from rcdh_keras.errors import InputError, require_integer

Size: TypeAlias = int | tuple[int, int]


def sides(size: Size) -> tuple[int, int]:
    return (size[0], size[1]) if isinstance(size, tuple | list) else (size, size)


def checked_size(size: Any) -> Size:
    """A square is always one number, since encoder ids and the cache's keys hold it so."""
    if isinstance(size, tuple | list) and len(size) != 2:
        raise InputError(f"`image_size` must be a number or (height, width). Received: {size}")
    height, width = (require_integer("image_size", side, 1) for side in sides(size))
    return height if height == width else (height, width)
