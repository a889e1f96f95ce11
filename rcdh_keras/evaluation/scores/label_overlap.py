"""Compiled counts of common labels. Labels are packed into uint64 words, like codes."""

import numba
import numpy as np

from rcdh_keras.search.scans.kernels import distance
from rcdh_keras.search.scans.vector_ops import popcount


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
