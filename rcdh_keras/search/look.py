"""How look codes join a ranking."""

import functools
from typing import NamedTuple, Self

import numpy as np


class Look(NamedTuple):
    """The queries' look codes, and their weight from 0 to 1."""

    codes: np.ndarray
    weight: float

    def rows(self, rows: np.ndarray | slice) -> Self:
        return self._replace(codes=self.codes[rows])

    def ranks(self, bits: int) -> np.ndarray:
        """`[distance, look_distance]` -> a number that is lower for the better result."""
        return rank_table(bits, 8 * self.codes.shape[1], self.weight)


def look_distance(query: np.ndarray, stored: np.ndarray | None) -> int:
    """An entry without a look code is as far away as can be."""
    return 8 * len(query) if stored is None else int(np.bitwise_count(query ^ stored).sum())


@functools.lru_cache(maxsize=16)
def rank_table(bits: int, look_bits: int, weight: float) -> np.ndarray:
    distance, look = np.ogrid[: bits + 1, : look_bits + 1]
    if weight:
        scores = (1 - weight) * distance / bits + weight * look / look_bits
    else:
        scores = distance * (look_bits + 1) + look
    ranks = np.unique(scores, return_inverse=True)[1].reshape(scores.shape).astype(np.int32)
    ranks.flags.writeable = False
    return ranks
