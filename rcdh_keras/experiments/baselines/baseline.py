"""What the conventional baselines share: their base class, supervision and feature maps."""

import abc
import dataclasses
from collections.abc import Callable
from typing import ClassVar

import numpy as np

from rcdh_keras.data.labelling.labels import Sparse
from rcdh_keras.errors import import_extra, require_integer, require_number

# Features `[n, width]` -> `[n, bits]`; a bit is 1 where its value is above zero.
Hasher = Callable[[np.ndarray], np.ndarray]
_ROWS_AT_ONCE = 512
FeatureMap = Callable[[np.ndarray], np.ndarray]


@dataclasses.dataclass(frozen=True)
class Baseline(abc.ABC):
    """A method that is fitted to features in memory. Its fields are its settings.

    Attributes:
        photos: The most training photos that it takes.
        written_from: What stood in for its paper.
        requires: A package that it needs, from the extra `baselines`.
    """

    photos: int
    written_from: ClassVar[str]
    requires: ClassVar[str] = ""

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            if field.type is int:
                require_integer(field.name, getattr(self, field.name), 1)
            else:
                require_number(field.name, getattr(self, field.name), 0)
        if self.requires:
            import_extra(self.requires, "baselines")

    @abc.abstractmethod
    def fit(self, x: np.ndarray, labels: Sparse, bits: int, seed: int) -> Hasher:
        """The rows of `x` and `labels`, both float32, come in random order."""


def signs(values: np.ndarray) -> np.ndarray:
    return np.where(values > 0, np.float32(1), np.float32(-1))


# What the pairwise and triplet methods are told about labels.


def similarity(labels: Sparse, count: int, random: np.random.Generator) -> np.ndarray:
    """Symmetric `[n, n]`: 1 for the pairs that `near_and_far` calls near, -1 for far, else 0."""
    near, far = near_and_far(labels, count, random)
    return np.sign((pair_matrix(near, 1) - pair_matrix(far, 1)).toarray()).astype(np.float32)


def near_and_far(
    labels: Sparse, count: int, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """For each photo, `count` others with the most labels in common, and `count` with the fewest.

    Ties are drawn at random. A small set gives fewer, so that the two lists do not overlap.
    """
    total = labels.shape[0]
    count = max(min(count, (total - 1) // 4), 1)
    near, far = np.empty((2, total, count), np.intp)
    for start in range(0, total, _ROWS_AT_ONCE):
        rows = np.arange(start, min(start + _ROWS_AT_ONCE, total))
        common = (labels[rows] @ labels.T).toarray() + random.random((len(rows), total))
        common[rows - start, rows] = np.nan  # Sorts last in both directions.
        near[rows] = np.argpartition(-common, count - 1)[:, :count]
        far[rows] = np.argpartition(common, count - 1)[:, :count]
    return near, far


def pair_matrix(others: np.ndarray, values: np.ndarray | float) -> Sparse:
    """Symmetric `[n, n]`, the sum of the `values` of each photo's pairs with its `others`."""
    rows = np.arange(len(others)).repeat(others.shape[1])
    entries = np.broadcast_to(values, others.shape).ravel()
    matrix = Sparse((entries, (rows, others.ravel())), shape=(len(others),) * 2)
    return matrix + matrix.T


# What the methods do to features before they project them.


def squared_distances(x: np.ndarray, anchors: np.ndarray) -> np.ndarray:
    return ((x**2).sum(axis=1)[:, None] + (anchors**2).sum(axis=1) - 2 * x @ anchors.T).clip(0)


def unit_length(x: np.ndarray) -> np.ndarray:
    return x / np.maximum(np.linalg.norm(x, axis=1, keepdims=True), 1e-12)


def whitening(x: np.ndarray, width: int) -> FeatureMap:
    """To at most `width` principal axes of `x`, each with a mean of zero and a variance of one."""
    mean = x.mean(axis=0)
    centred = (x - mean).astype(np.float64)
    variances, axes = np.linalg.eigh(centred.T @ centred / len(x))
    kept = np.flatnonzero(variances >= 1e-9 * variances[-1])[-width:]
    kernel = (axes[:, kept] / np.sqrt(variances[kept] + 1e-30)).astype(np.float32)
    return lambda rows: (rows - mean) @ kernel
