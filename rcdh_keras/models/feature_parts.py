"""What the feature cache can hold of a photo, and how each part lies on disk."""

import errno
import math
import uuid
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf

from rcdh_keras import cache, storage
from rcdh_keras.backbones.freezing import fingerprint, weights_hash
from rcdh_keras.data.batches import Arrays
from rcdh_keras.errors import InputError
from rcdh_keras.models.protocol import Hashing

MOST_BYTES = 4 * 10**9  # Of the patches, or of the tokens, of one set of photos.
_SCALE_BYTES = 4


class Part:
    """The pooled features, in float32. Its folder is keyed by all that they depend on.

    A shard is a pair of files, values and then keys, that never change. So an interrupted run
    keeps its work, and several runs can share the cache.
    """

    name = "features"

    def __init__(self, model: Hashing, *settings: object, network: Any = None) -> None:
        weights = weights_hash(network or model.backbone), model.identity.traced(model)
        self.key = fingerprint([], *weights, *model.feature_settings(), *settings)
        self.folder = storage.cache_folder() / "features" / self.key
        self._about = f"{model.backbone.name} at {model.image_size} pixels"
        self._width = model.pooled_width

    def packed(self, outputs: Arrays) -> np.ndarray:
        """From what an extractor gives."""
        return outputs["features"][:, : self._width].copy()

    def unpacked(self, stored: np.ndarray) -> np.ndarray:
        return stored

    def write(self, packed: np.ndarray, keys: np.ndarray) -> None:
        storage.write_text(self.folder / cache.ABOUT, self._about)
        name = uuid.uuid4().hex
        for suffix, array in ((".npy", packed), (".keys.npy", keys)):
            with storage.replacing(self.folder / f"{name}{suffix}") as partial:
                np.save(partial, array)

    def look_up(self, keys: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        """The shards that are needed, and each key's shard and row, or -1."""
        shards: list[np.ndarray] = []
        places = np.full((len(keys), 2), -1)
        order = np.argsort(keys)
        wanted = keys[order]
        for file in sorted(self.folder.glob("*.keys.npy")):
            try:
                stored, values = np.load(file), np.load(_values_of(file), mmap_mode="r")
            except (OSError, ValueError, EOFError) as error:
                if isinstance(error, OSError) and error.errno == errno.EMFILE:
                    raise InputError(
                        f"The features in {self.folder} lie in more files than this process may "
                        "open. Raise the limit, as with `ulimit -n 8192`, and run this again."
                    ) from error
                continue  # Damaged; its photos are computed again.
            starts, ends = (np.searchsorted(wanted, stored, side) for side in ("left", "right"))
            for row in np.flatnonzero(ends > starts):
                places[order[starts[row] : ends[row]]] = len(shards), row
            if (ends > starts).any():
                shards.append(np.asarray(values))
        return shards, places


class Patches(Part):
    """Each patch in int8, followed by the bytes of its float32 scale."""

    name = "patches"

    def __init__(self, model: Hashing) -> None:
        super().__init__(model, self.name, grid := model.tokens.grid)
        self._about += f", {grid} x {grid} patches"
        self._depth = model.tokens.depth

    def packed(self, outputs: Arrays) -> np.ndarray:
        values = outputs["features"][:, self._width :]
        patches = values.reshape(len(values), -1, self._depth)
        scales = np.maximum(np.abs(patches).max(2, keepdims=True), 1e-20) / np.float32(127)
        return np.concatenate([np.rint(patches / scales).astype(np.int8), scales.view(np.int8)], 2)

    def unpacked(self, stored: np.ndarray) -> np.ndarray:
        scales = np.ascontiguousarray(stored[..., self._depth :]).view(np.float32)
        return (stored[..., : self._depth] * scales).reshape(len(stored), -1)


class Tokens(Part):
    """What enters the last `blocks`, in float16. Tuning those blocks leaves its key as it is."""

    name = "tokens"

    def __init__(self, model: Hashing, blocks: int) -> None:
        super().__init__(model, self.name, network=model.tokens.trunk(blocks))
        self._about += f", before its last {blocks} blocks"
        self.blocks = blocks

    def packed(self, outputs: Arrays) -> np.ndarray:
        most = np.finfo(np.float16).max
        return outputs["tokens"].clip(-most, most).astype(np.float16)

    def unpacked(self, stored: np.ndarray) -> np.ndarray:
        return np.asarray(tf.cast(stored, tf.float32))  # NumPy takes several times as long.


def largest_grid(photos: int, depth: int) -> int:
    """The most patches a side that the cache holds for so many photos."""
    return math.isqrt(MOST_BYTES // (max(photos, 1) * (depth + _SCALE_BYTES)))


def most_photos_with_tokens(model: Hashing) -> int:
    return MOST_BYTES // (2 * math.prod(model.tokens.token_shape))


def _values_of(keys: Path) -> str:
    return str(keys).removesuffix(".keys.npy") + ".npy"
