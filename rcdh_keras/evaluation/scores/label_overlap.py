"""Compiled counts of common labels. Labels are packed into uint64 words, like codes."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from rcdh_keras.data.labelling.labels import FEW_LABELS, Sparse, dense
from rcdh_keras.search.codes import as_bitmap
from rcdh_keras.search.scans.kernels import distance
from rcdh_keras.search.scans.vector_ops import popcount
from rcdh_keras.search.threads import run_all

_QUERIES_A_JOB = 128
Work = Callable[[slice, np.ndarray, np.ndarray], None]


@numba.njit(nogil=True, cache=True, inline="always")
def _common(queries: np.ndarray, row: int, gallery: np.ndarray, at: int) -> int:
    total = 0
    for word in range(queries.shape[1]):
        total += popcount(queries[row, word] & gallery[at, word])
    return total


@numba.njit(nogil=True, cache=True)
def common_with_results(
    queries: np.ndarray, gallery: np.ndarray, results: np.ndarray
) -> np.ndarray:
    """`[queries, k]`: the labels that each query shares with each of its results."""
    common = np.empty(results.shape, np.int32)
    for row in range(len(queries)):
        for rank in range(results.shape[1]):
            common[row, rank] = _common(queries, row, gallery, results[row, rank])
    return common


@numba.njit(nogil=True, cache=True)
def best_possible(
    queries: np.ndarray, sets: np.ndarray, sizes: np.ndarray, best: np.ndarray
) -> None:
    """Fill `best[row]` with the largest common-label counts in a gallery, falling.

    The gallery is given as its distinct label `sets`, and how many photos have each.
    """
    for row in range(len(queries)):
        counts = np.zeros(_common(queries, row, queries, row) + 1, np.int64)
        for at in range(len(sets)):
            counts[_common(queries, row, sets, at)] += sizes[at]
        filled = 0
        for common in range(len(counts) - 1, -1, -1):
            best[row, filled : filled + counts[common]] = common
            filled += counts[common]


@numba.njit(nogil=True, cache=True)
def count_relevant(queries: np.ndarray, gallery: np.ndarray, counts: np.ndarray) -> None:
    """Add to `counts[row]` the photos that share a label with that query."""
    for row in range(len(queries)):
        for at in range(len(gallery)):
            counts[row] += _common(queries, row, gallery, at) > 0


@numba.njit(nogil=True, cache=True)
def by_distance(
    query_codes: np.ndarray,
    gallery_codes: np.ndarray,
    queries: np.ndarray,
    gallery: np.ndarray,
    totals: np.ndarray,
    precisions: np.ndarray,
    depths: np.ndarray,
    own_rows: np.ndarray | None = None,
) -> None:
    """One pass over the whole gallery for each query.

    Adds to `totals[row, distance]` the photos, the relevant photos, their common labels and
    their gains; and sets `precisions[row]` to the average precision of the top `depths`, each over
    its own hits, with ties in gallery order. A query passes over its row in `own_rows`.
    """
    places = np.empty((len(gallery), 3), np.int32)
    gains = 2.0 ** np.minimum(np.arange(64 * gallery.shape[1] + 1), 900) - 1
    for row in range(len(queries)):
        total, hits = totals[row], 0
        for at in range(len(gallery)):
            if own_rows is not None and at == own_rows[row]:
                continue
            far = distance(gallery_codes, at, query_codes, row, gallery_codes.shape[1])
            common = _common(queries, row, gallery, at)
            total[far, 0] += 1
            total[far, 1] += common > 0
            total[far, 2] += common
            total[far, 3] += gains[common]
            places[hits, 0], places[hits, 1], places[hits, 2] = far, total[far, 0], total[far, 1]
            hits += common > 0
        nearer = np.cumsum(total[:, 0]) - total[:, 0]
        nearer_hits = np.cumsum(total[:, 1]) - total[:, 1]
        summed, found = np.zeros(len(depths)), np.zeros(len(depths))
        for hit in range(hits):
            far = places[hit, 0]
            rank = nearer[far] + places[hit, 1]
            precision = (nearer_hits[far] + places[hit, 2]) / rank
            for at in range(len(depths)):
                summed[at] += precision * (rank <= depths[at])
                found[at] += rank <= depths[at]
        precisions[row] = summed / np.maximum(found, 1)


# Queries' and a gallery's labels as bitmaps, for the compiled counts of common labels.


class LabelPairs:
    """With few labels there is one bitmap of them all.

    With many, each group of queries gets bitmaps of just its own labels, about one word a photo.
    So neither memory nor time grows with the number of labels.
    """

    def __init__(self, queries: Any, gallery: Any) -> None:
        self._few = queries.shape[1] <= FEW_LABELS
        self._queries: Any
        self._gallery: Any
        if self._few:
            self._queries, self._gallery = (as_bitmap(dense(side)) for side in (queries, gallery))
            self._jobs = _slices(len(self._queries))
        else:
            self._queries, self._gallery = Sparse(queries), Sparse(gallery).tocsc()
            self._jobs = _groups(self._queries.indptr)

    def for_each(self, work: Work) -> None:
        """`work(rows, the bitmaps of those queries, the gallery's)`, on several threads."""
        run_all(lambda rows: work(rows, *self._bitmaps(rows)), self._jobs)

    def common(self, results: np.ndarray) -> np.ndarray:
        """`[queries, k]`: the labels that each query shares with each of its results."""
        if self._few:
            return common_with_results(self._queries, self._gallery, results)
        common = np.empty(results.shape, np.int32)

        def count(rows: slice, queries: np.ndarray, gallery: np.ndarray) -> None:
            common[rows] = common_with_results(queries, gallery, results[rows])

        self.for_each(count)
        return common

    def best_possible(self, k: int) -> np.ndarray:
        """`common` of the ideal results."""
        if not self._few:
            best = np.empty((self._queries.shape[0], k), np.int32)
            once = np.ones(self._gallery.shape[0], np.int64)
            self.for_each(lambda rows, q, g: best_possible(q, g, once, best[rows]))
            return best
        sets, _, sizes = _distinct(self._gallery)
        asked, back, _ = _distinct(self._queries)
        best = np.empty((len(asked), k), np.int32)
        run_all(
            lambda rows: best_possible(asked[rows], sets, sizes, best[rows]),
            _slices(len(asked)),
        )
        return best[back]

    def relevant(self) -> np.ndarray:
        """How many photos share a label with each query."""
        counts = np.zeros(self._queries.shape[0], np.int64)
        self.for_each(lambda rows, q, g: count_relevant(q, g, counts[rows]))
        return counts

    def _bitmaps(self, rows: slice) -> tuple[np.ndarray, np.ndarray]:
        if self._few:
            return self._queries[rows], self._gallery
        queries, stored = self._queries[rows], self._gallery
        columns = np.union1d(queries.indices, [0])
        asked = as_bitmap(queries[:, columns].toarray())
        gallery = np.zeros((stored.shape[0], asked.shape[1]), np.uint64)
        for bit, column in enumerate(columns):
            having = stored.indices[stored.indptr[column] : stored.indptr[column + 1]]
            gallery[having, bit // 64] |= np.uint64(1 << bit % 64)
        return asked, gallery


def _groups(starts: np.ndarray) -> list[slice]:
    """Runs of queries with under 64 labels between them, or one query with more."""
    groups, first = [], 0
    while first < len(starts) - 1:
        end = max(int(np.searchsorted(starts, starts[first] + 64)) - 1, first + 1)
        groups.append(slice(first, end))
        first = end
    return groups


def _slices(count: int) -> list[slice]:
    return [slice(start, start + _QUERIES_A_JOB) for start in range(0, count, _QUERIES_A_JOB)]


def _distinct(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distinct rows, each row's place among them, and how often each occurs."""
    rows = labels if labels.shape[1] == 1 else labels.view(f"V{8 * labels.shape[1]}")
    sets, back, sizes = np.unique(rows.ravel(), return_inverse=True, return_counts=True)
    return sets.view(np.uint64).reshape(len(sets), -1), back, sizes
