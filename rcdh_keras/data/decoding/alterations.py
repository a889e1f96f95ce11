"""Light alterations, as a copy of a photo gets them on its way around."""

import io
from collections.abc import Callable
from typing import NamedTuple

from PIL import Image, ImageEnhance

from rcdh_keras.data.batches import Arrays
from rcdh_keras.data.decoding.photo_files import thumbnail

_LONGEST_SIDE = 1024  # Well above what a backbone sees, and much quicker than a full-size photo.


class Alteration(NamedTuple):
    scale: float = 1
    crop: float = 0  # The share that is cut from each side.
    brightness: float = 1
    quality: int = 70

    def apply(self, file: bytes) -> bytes:
        photo = thumbnail(file, _LONGEST_SIDE)
        left, top = (round(side * self.crop) for side in photo.size)
        photo = photo.crop((left, top, photo.width - left, photo.height - top))
        width, height = (max(round(side * self.scale), 1) for side in photo.size)
        photo, copy = photo.resize((width, height), Image.Resampling.BICUBIC), io.BytesIO()
        ImageEnhance.Brightness(photo).enhance(self.brightness).save(
            copy, "JPEG", quality=self.quality
        )
        return copy.getvalue()

    def before(self, function: Callable[[list[bytes]], Arrays]) -> Callable[[list[bytes]], Arrays]:
        return lambda files: function(list(map(self.apply, files)))


ALTERATIONS = (Alteration(scale=0.75), Alteration(crop=0.05), Alteration(brightness=1.2))
