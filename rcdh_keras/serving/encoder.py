"""Encoders turn photo files into codes, by an export's `serving_default` signature."""

import abc
import os
from collections.abc import Iterator, Sequence

from rcdh_keras.data import photo_files
from rcdh_keras.data.batches import Arrays, Batch, gathered, map_photos
from rcdh_keras.data.collection import Collection
from rcdh_keras.errors import InputError, PhotoError
from rcdh_keras.evaluation.encoded import Encoded

ARRAYS = ("code", "query_code", "embedding")


class Encoder(abc.ABC):
    """`rk.open_encoder` makes one.

    Attributes:
        id: The fingerprint of its weights. Only codes with one id can be compared.
        bits: The code length.
        location: What `open_encoder` takes to open this very encoder again.
        label_names: The labels that it was trained on, where they are known.
    """

    id: str
    bits: int
    location: str
    label_names: list[str] | None = None

    @abc.abstractmethod
    def run(self, files: list[bytes]) -> Arrays:
        """`code`, `query_code` and `embedding`, for files that `photo_files.prepare` has passed."""

    def encode_photo(self, path: str | os.PathLike[str]) -> Arrays:
        """`code`, `query_code` and `embedding` of one photo, each with one row."""
        try:
            return self.run([photo_files.prepare(photo_files.read_photo(os.fspath(path)))])
        except PhotoError as error:
            raise PhotoError(f"{path}: {error}.") from None

    def encode(self, photos: Collection) -> Encoded:
        """The codes of those photos that can be read, in order; a warning names the others."""
        if not len(photos):
            raise InputError("The collection is empty, so there is nothing to encode.")
        rows, codes, _ = gathered(map_photos(self._codes, photos.paths, "Encoding"))
        return Encoded(photos.subset(rows), **codes)

    def _codes(self, files: list[bytes]) -> Arrays:
        return {name: value for name, value in self.run(files).items() if name != "embedding"}

    def batches(self, paths: Sequence[str]) -> Iterator[Batch]:
        return map_photos(self.run, paths, "Encoding")
