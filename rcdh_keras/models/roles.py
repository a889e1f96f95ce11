"""Which photos an encoder learnt from, and which were held out, wherever their files lie now."""

import base64
import functools
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, Self

import numpy as np

from rcdh_keras import storage
from rcdh_keras.data.collection import Collection
from rcdh_keras.data.decoding import photo_files
from rcdh_keras.data.pictures import picture_hash
from rcdh_keras.errors import PhotoError

_KEY, _READERS = np.dtype("<u8"), 2


class Roles(NamedTuple):
    """Each is an array from `keys_of`. An untagged photo gave no label away, so it is in none."""

    train: np.ndarray
    validation: np.ndarray
    queries: np.ndarray

    @classmethod
    def of(cls, *parts: Collection) -> Self:
        return cls(*(np.setdiff1d(keys_of(part), np.zeros(1, _KEY)) for part in parts))

    def config(self) -> dict[str, str]:
        return {role: base64.b64encode(keys.data).decode() for role, keys in self._asdict().items()}

    @classmethod
    def from_config(cls, config: dict[str, str] | None) -> Self | None:
        if config is None:
            return None
        return cls(*(np.frombuffer(base64.b64decode(config[role]), _KEY) for role in cls._fields))


def keys_of(photos: Collection) -> np.ndarray:
    """A hash of each one's picture data or vector; 0 for a photo that cannot be read."""
    if photos.vectors is not None:
        return np.array([int(stamp, 16) for stamp in photos.vectors.stamps()], _KEY)
    with ThreadPoolExecutor(_READERS) as pool:
        stamps = map(storage.file_stamp, photos.paths)
        return np.array(list(pool.map(_key, photos.paths, stamps)), _KEY)


@functools.lru_cache(2**18)  # A run asks for each several times.
def _key(path: str, _stamp: str) -> int:
    try:
        return int(picture_hash(photo_files.read_file(path))[:16], 16)
    except PhotoError:
        return 0
