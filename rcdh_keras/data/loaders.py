"""Batches to train on. Each depends only on the seed, its epoch and its step."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from rcdh_keras import cores
from rcdh_keras.data.decoding import photo_files, pixels
from rcdh_keras.data.decoding.conventions import Size, sides
from rcdh_keras.data.labelling.labels import dense
from rcdh_keras.errors import PhotoError

Pair = tuple[np.ndarray, np.ndarray]


class Loader(NamedTuple):
    """`load(rows, random)` gives float32 inputs and labels."""

    load: Callable[[np.ndarray, np.random.Generator], Pair]
    shapes: tuple[Sequence[int], Sequence[int]]  # Of one row of each.


def of_features(features: Callable[[np.ndarray], np.ndarray], labels: Any) -> Loader:
    def load(rows: np.ndarray, _: np.random.Generator) -> Pair:
        return features(rows), dense(labels[rows]).astype(np.float32)

    return Loader(load, (features(np.arange(1)).shape[1:], labels.shape[1:]))


def of_photos(paths: Sequence[str], labels: Any, size: Size, decoder: int, augment: bool) -> Loader:
    def image(row_and_draws: tuple[int, np.ndarray]) -> np.ndarray | None:
        row, draws = row_and_draws
        try:
            file = photo_files.prepare(photo_files.read_photo(paths[row]))
            whole = pixels.decode(file, size, decoder)
        except PhotoError as error:  # It was readable when the work began.
            warnings.warn(f"Skipped {paths[row]}: {error}", stacklevel=1)
            return None
        return _augmented(whole, draws) if augment else whole

    def load(rows: np.ndarray, random: np.random.Generator) -> Pair:
        found = cores.on_all(image, zip(rows, random.random((len(rows), 7)), strict=True))
        images = np.array([one for one in found if one is not None], np.float32)
        own = labels[rows[[one is not None for one in found]]]
        return images.reshape(-1, *sides(size), 3), dense(own).astype(np.float32)

    return Loader(load, ((*sides(size), 3), labels.shape[1:]))


def _augmented(image: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """Crops are mild, since a label may belong to something at the edge."""
    picture = Image.fromarray(image.astype(np.uint8))
    kept = picture.size * (1 - 0.2 * draws[:2])
    corner = (picture.size - kept) * draws[2:4]
    box = (*corner, *np.minimum(corner + kept, picture.size))
    cropped = np.asarray(picture.resize(picture.size, Image.Resampling.BILINEAR, box), np.float32)
    flip, contrast, brightness = draws[4:].tolist()
    lit = (cropped - 128) * (0.85 + 0.3 * contrast) + (128 + 30 * (brightness - 0.5))
    return np.asarray(lit[:, ::-1] if flip < 0.5 else lit).clip(0, 255)


@dataclasses.dataclass(frozen=True, eq=False)
class Epochs:
    """Passes over some `rows` of a loader.

    Attributes:
        even: Give all batches one size, or nearly. A last one of a few photos makes a noisy step.
    """

    loader: Loader
    rows: np.ndarray
    batch_size: int
    seed: int
    shuffle: bool = True
    even: bool = False

    @property
    def steps(self) -> int:
        return math.ceil(len(self.rows) / self.batch_size)

    def batch(self, epoch: int, step: int) -> Pair:
        seed, start = (self.seed % 2**63, int(epoch) % 2**63), step * self.batch_size
        part = slice(step, None, self.steps) if self.even else slice(start, start + self.batch_size)
        places = _order(len(self.rows), seed)[part] if self.shuffle else part
        return self.loader.load(self.rows[places], np.random.default_rng([*seed, step, 1]))


@functools.lru_cache(4)
def _order(count: int, seed: tuple[int, int]) -> np.ndarray:
    return np.random.default_rng(seed).permutation(count)
