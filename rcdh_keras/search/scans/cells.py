"""A large segment's codes, grouped so that a search skips most of them. See docs/internals.md."""

from typing import NamedTuple

import numpy as np

from rcdh_keras.search.in_folder.guards import Guards

RINGS = 16  # In each cell, by the distance to its centre.
LOOKS_A_FLAG = 2048
FEWEST_ROWS, _MOST_ROWS = 200_000, 2**32 - 1
_PROBES, _SAMPLE, _CLUSTERED = 16, 4096, 0.4


class Arrays(NamedTuple):
    """What is stored. Each distinct code belongs to the cell of its nearest centre."""

    centres: np.ndarray  # In words. Their number is a multiple of `RUN`.
    radii: np.ndarray  # For each cell, the distance of its furthest code; or -1.
    rings: np.ndarray  # Where each ring of each cell begins in `codes`; and the end.
    ring_of: np.ndarray  # The ring for each distance from a centre.
    codes: np.ndarray  # In words, followed by `RUN` blank ones.
    starts: np.ndarray  # Where each code's rows begin in `rows`; and the end.
    rows: np.ndarray  # The segment's rows; those of one code in rising order.


class Cells:
    def __init__(self, arrays: Arrays, guards: Guards | None = None) -> None:
        self.arrays, self._guards = arrays, guards or Guards()
        # The cells whose files may still hold unnoticed damage; empty where none can.
        self.unverified = np.ones(len(arrays.centres) if guards else 0, bool)
        # For each kind of search that did not pay lately, how many more queries to scan at once.
        self.to_scan: dict[object, int] = {}

    def flags_for_looks(self) -> np.ndarray:
        runs = len(self.arrays.rows) // LOOKS_A_FLAG + 1
        return np.zeros(runs if "looks" in self._guards else 0, bool)

    def verify(self, visited: np.ndarray, looked_at: np.ndarray) -> None:
        """All that a search has flagged as read."""
        if len(runs := looked_at.nonzero()[0]):
            self._guards.verify_rows("looks", runs * LOOKS_A_FLAG, (runs + 1) * LOOKS_A_FLAG)
        if len(cells := (visited & self.unverified).nonzero()[0]):
            first, end = (self.arrays.rings[RINGS * (cells + step)] for step in (0, 1))
            self._guards.verify_rows("cell_codes", first, end)
            self._guards.verify_rows("cell_starts", first, end + 1)
            self._guards.verify_rows("cell_rows", *self.arrays.starts[[first, end]])
            self.unverified[cells] = False


def are_worth_grouping(words: np.ndarray, bits: int) -> bool:
    """Whether there are many, and a code's neighbours are much nearer than random ones would be."""
    if not FEWEST_ROWS <= len(words) <= _MOST_ROWS:
        return False
    sample = words[np.random.default_rng(0).integers(len(words), size=_PROBES + _SAMPLE)]
    distances = np.bitwise_count(sample[:_PROBES, None] ^ sample[_PROBES:]).sum(axis=2)
    return bool(np.median(distances.min(axis=1)) <= _CLUSTERED * bits / 2)
