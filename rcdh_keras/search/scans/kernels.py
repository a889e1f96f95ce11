"""The compiled top-k scan. It releases the GIL and keeps no state, so any thread may call it."""

import numba
import numpy as np

from rcdh_keras.search.scans.vector_ops import RUN, any_closer, lowest_bit, popcount, which_closer

# A tile stays in the first-level cache while every query of a group passes over it.
TILE_BYTES = 16384


@numba.njit(nogil=True, cache=True, inline="always")
def distance(codes: np.ndarray, at: int, queries: np.ndarray, row: int, words: int) -> int:
    total = 0
    for word in range(words):
        total += popcount(codes[at, word] ^ queries[row, word])
    return total


@numba.njit(nogil=True, cache=True)
def top_k(
    codes: np.ndarray,
    start: int,
    stop: int,
    allowed: np.ndarray,
    queries: np.ndarray,
    limit: int,
    layout: tuple[int, ...],
    distances: np.ndarray,
    positions: np.ndarray,
) -> None:
    """Fill each row of `distances` and `positions` with the nearest of `codes[start:stop]`.

    Only codes closer than `limit` count, and only those whose bit is set in `allowed` (all, if it
    is empty). Places that stay open get the distance `limit`. `start` is a multiple of `RUN`.

    A query's `bound` is its k-th distance so far. Codes come in insertion order, so a later one
    must beat the bound strictly, and nearly all runs are dismissed by one comparison.
    """
    count, k = distances.shape
    words = len(layout)
    capacity = min(8 * k, k + 4096 + k // 2, stop - start) + RUN
    hits = np.empty((count, capacity), np.int64)  # position << 11 | distance
    histograms = np.zeros((count, limit + 1), np.int64)
    bounds, sizes = np.full(count, limit), np.zeros(count, np.int64)
    belows = np.zeros(count, np.int64)  # How many hits are closer than the bound; under k.
    tile = max(TILE_BYTES // (words * codes.itemsize) // RUN, 1) * RUN
    for first in range(start, stop, tile):
        last = min(first + tile, stop)
        for row in range(count):
            bound, below, size = bounds[row], belows[row], sizes[row]
            for run in range(first, last, RUN):
                if run + RUN > last:
                    mask = (np.uint64(1) << np.uint64(last - run)) - np.uint64(1)
                elif any_closer(codes, run, queries, row, bound, layout):
                    mask = which_closer(codes, run, queries, row, bound, layout)
                else:
                    continue
                if len(allowed):
                    mask &= allowed[run // RUN]
                if size + RUN > capacity:
                    size = _drop_beaten(hits[row], size, bound, k - below)
                while mask:
                    at = run + lowest_bit(mask)
                    mask &= mask - np.uint64(1)
                    found = distance(codes, at, queries, row, words)
                    if found < bound:
                        hits[row, size] = at << 11 | found
                        histograms[row, found] += 1
                        size += 1
                        below += 1
                while below >= k:
                    bound -= 1
                    below -= histograms[row, bound]
            bounds[row], belows[row], sizes[row] = bound, below, size
    for row in range(count):
        size = _drop_beaten(hits[row], sizes[row], bounds[row], k - belows[row])
        distances[row, size:], positions[row, size:] = limit, -1
        _sort_by_distance(hits[row, :size], histograms[row], distances[row], positions[row])


@numba.njit(nogil=True, cache=True)
def _drop_beaten(hits: np.ndarray, size: int, bound: int, ties: int) -> int:
    """Keep, in order, the hits below `bound` and the first `ties` at it."""
    kept = 0
    for at in range(size):
        found = hits[at] & 2047
        hits[kept] = hits[at]
        ties -= found == bound
        kept += (found < bound) | ((found == bound) & (ties >= 0))
    return kept


@numba.njit(nogil=True, cache=True)
def _sort_by_distance(
    hits: np.ndarray, histogram: np.ndarray, distances: np.ndarray, positions: np.ndarray
) -> None:
    places = np.cumsum(histogram) - histogram
    for hit in hits:
        found = hit & 2047
        distances[places[found]], positions[places[found]] = found, hit >> 11
        places[found] += 1
