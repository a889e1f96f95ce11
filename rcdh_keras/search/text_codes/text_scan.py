"""Scores every text code of a segment with a query in floats, on all cores."""

import numpy as np

from rcdh_keras.search.scans import plain_scan
from rcdh_keras.search.text_codes import blocks
from rcdh_keras.search.text_codes.coder import OFFSET_UNIT, STRETCH_UNIT, Tables, TextCoder
from rcdh_keras.search.threads import run_all

_BLOCKS_A_JOB = 2048
_GROUPS = 4096
_DEVIATIONS = 12  # Of the rounding error. What comes this near the best is scored again, exactly.


class TextScan:
    """Of one query. `held` is always what `blocks.laid_out` gave for `count` entries."""

    def __init__(self, query: np.ndarray, coder: TextCoder | None) -> None:
        self._query, self._tables = query, coder.tables(query) if coder else None

    def scores(self, held: np.ndarray, count: int) -> np.ndarray:
        """float32 `[count]`, with -inf for an entry without a code."""
        if self._tables is None or held.ndim == 2 or plain_scan.is_quicker(held.size):
            return self._in_numpy(held, count)
        rough, rest = _rounded_scores(held, self._tables)
        return (rough + _rounded_scores(held, Tables(rest, 0, 0))[0])[:count]

    def best(
        self, held: np.ndarray, count: int, k: int, allowed: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The exact scores and the positions of at least the best `k` that are `allowed`."""
        if self._tables is None or held.ndim == 2 or plain_scan.is_quicker(held.size):
            positions = highest(scores := self._in_numpy(held, count), k, allowed)
            return scores[positions], positions
        rough, rest = _rounded_scores(held, self._tables)
        doubt = _DEVIATIONS * np.sqrt(rest.var(axis=1).sum()) + 1e-6
        positions = highest(rough[:count], k, allowed, doubt)
        return self._tables.scores(blocks.rows_at(held, positions)), positions

    def _in_numpy(self, held: np.ndarray, count: int) -> np.ndarray:
        if self._tables is not None and held.ndim == 3:
            return self._tables.scores(blocks.as_rows(held, count))
        return np.where(blocks.filled(held, count), np.einsum("ij,j", held, self._query), -np.inf)


def highest(
    values: np.ndarray, k: int, allowed: np.ndarray | None = None, margin: float = 0
) -> np.ndarray:
    """The rising positions of the finite values within `margin` of the `k`-th highest, or above."""
    if allowed is not None:
        values = np.where(allowed, values, -np.inf)
    floor, groups = np.finfo(np.float32).min, max(_GROUPS, 4 * k)
    if len(values) >= 2 * groups:
        # At least `k` values reach the `k`-th highest of the groups' maxima, found without a sort.
        maxima = values[: len(values) // groups * groups].reshape(-1, groups).max(axis=0)
        floor = max(np.partition(maxima, -k)[-k] - margin, floor)
    positions = np.flatnonzero(values >= floor)
    if len(positions) > k:
        near = values[positions]
        positions = positions[near >= np.partition(near, -k)[-k] - margin]
    return positions


def _rounded_scores(held: np.ndarray, tables: Tables) -> tuple[np.ndarray, np.ndarray]:
    """The scores by tables that are rounded to bytes, and what that rounding left out of them."""
    from rcdh_keras.search.text_codes import kernel  # Imports Numba.

    lowest = tables.halves.min(axis=1, keepdims=True)
    spans = np.ptp(tables.halves, axis=1)
    # Each entry must fit 8 bits, and a sum 16.
    step = max(spans.max() / 255, spans.sum() / (2**16 - len(spans)), 1e-30)
    rounded = np.rint((tables.halves - lowest) / step).astype(np.uint8)
    numbers = step * STRETCH_UNIT, lowest.sum() * STRETCH_UNIT, tables.slope * OFFSET_UNIT
    line = np.array([*numbers, tables.base], np.float32)
    scores = np.empty((len(held), blocks.LANES), np.float32)

    def scan(start: int) -> None:
        kernel.score(held, start, min(start + _BLOCKS_A_JOB, len(held)), rounded, line, scores)

    run_all(scan, range(0, len(held), _BLOCKS_A_JOB))
    return scores.ravel(), tables.halves - lowest - rounded * np.float32(step)
