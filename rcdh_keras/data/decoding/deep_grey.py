"""Photos with more than 8 bits a sample, as from X-ray machines, microscopes and satellites."""

import numpy as np
from PIL import Image

# Files seldom say how many of their 16 bits are used: take the fewest of 8, 10, 12, 14 or 16.
DEPTH_LIMITS = (2**8, 2**10, 2**12, 2**14)
_BITS_A_SAMPLE = 258  # A TIFF tag.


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
