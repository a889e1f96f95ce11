"""The compiled top-k scans over codes and look codes together.

Both dismiss nearly all codes with vector code, and rank the rest by a table of
`[distance, look distance]`. Their arguments are as in `kernels.top_k`, and:

    stored: The codes, their look codes, and a bitmap of those that have one (empty if all do).
    asked: The queries' codes and look codes.
    layouts: One `layout` for each of the two.
"""

from typing import Any

import numba
import numpy as np

from rcdh_keras.search.scans.kernels import TILE_BYTES, distance
from rcdh_keras.search.scans.vector_ops import (
    RUN,
    any_closer,
    lowest_bit,
    popcount,
    which_blend_below,
    which_closer,
)

POSITION_BITS = 40  # A hit is `rank << 40 | position`, so the lower hit is the better.
NO_HIT = np.iinfo(np.int64).max
_ONE = np.uint64(1)


@numba.njit(nogil=True, cache=True)
def top_k_ties_by_look(
    stored: Any,
    start: int,
    stop: int,
    allowed: np.ndarray,
    asked: Any,
    layouts: Any,
    ranks: np.ndarray,
    found_ranks: np.ndarray,
    positions: np.ndarray,
) -> None:
    """For a table that ranks by distance first.

    Every code up to a query's k-th distance so far waits in a list. Look codes are read only when
    the list is full or the scan ends, by when most of the list has been beaten.
    """
    codes, queries, layout, (count, k) = stored[0], asked[0], layouts[0], positions.shape
    tile = max(TILE_BYTES // (len(layout) * codes.itemsize) // RUN, 1) * RUN
    heaps, waiting = np.full((count, k), NO_HIT), np.empty((count, 2 * tile), np.int64)
    histograms, limits = np.zeros((count, len(ranks)), np.int64), np.full(count, len(ranks))
    sizes, belows = np.zeros(count, np.int64), np.zeros(count, np.int64)
    crowded, masks = np.zeros(count, np.bool_), np.empty((tile // RUN + 1, 2), np.uint64)
    found = np.empty(tile + 2, np.int64)
    for first in range(start, stop, tile):
        last = min(first + tile, stop)
        for row in range(count):
            limit, below, size, runs = limits[row], belows[row], sizes[row], 0
            for run in range(first, last - RUN + 1, RUN):
                # Where many codes tie, asking first whether a run has one costs more than it saves.
                if crowded[row] or any_closer(codes, run, queries, row, limit, layout):
                    mask = which_closer(codes, run, queries, row, limit, layout)
                    masks[runs, 0], masks[runs, 1] = run, mask
                    runs += mask != 0
            crowded[row] = 3 * RUN * runs > tile
            hits = _expand(masks, runs, last, allowed, found)
            for number in range(hits):
                far = distance(codes, found[number], queries, row, len(layout))
                if far < limit:
                    waiting[row, size] = found[number] << 11 | far
                    histograms[row, far] += 1
                    size, below = size + 1, below + 1
                    while below - histograms[row, limit - 1] >= k:
                        limit -= 1
                        below -= histograms[row, limit]
            if size > tile or last == stop:
                kept = 0
                for number in range(size):
                    hit = waiting[row, number]
                    waiting[row, kept] = hit >> 11
                    kept += hit & 2047 < limit
                _rank(waiting[row, :kept], stored, asked, layouts, ranks, heaps, row)
                size = 0
            limits[row], belows[row], sizes[row] = limit, below, size
    empty_heaps(heaps, found_ranks, positions)


@numba.njit(nogil=True, cache=True)
def top_k_blended(
    stored: Any,
    start: int,
    stop: int,
    allowed: np.ndarray,
    asked: Any,
    layouts: Any,
    ranks: np.ndarray,
    weights: tuple[int, int],
    limits: np.ndarray,
    found_ranks: np.ndarray,
    positions: np.ndarray,
) -> None:
    """For any table. Only a weighted sum of distances under `limits[rank]` can beat that rank."""
    by_code = stored[0], asked[0], layouts[0], weights[0]
    by_look = stored[1], asked[1], layouts[1], weights[1]
    row_bytes = len(layouts[0]) * stored[0].itemsize + 8 * len(layouts[1])
    tile = max(4 * TILE_BYTES // row_bytes // RUN, 1) * RUN  # The second-level cache keeps up.
    heaps, masks = np.full(positions.shape, NO_HIT), np.empty((tile // RUN + 1, 2), np.uint64)
    found = np.empty(tile + 2, np.int64)
    for first in range(start, stop, tile):
        last = min(first + tile, stop)
        for row in range(len(heaps)):
            limit, runs = limits[min(heaps[row, 0] >> POSITION_BITS, len(limits) - 1)], 0
            for run in range(first, last - RUN + 1, RUN):
                mask = which_blend_below(by_code, by_look, run, row, limit)
                if mask:
                    masks[runs, 0], masks[runs, 1] = run, mask
                    runs += 1
            size = _expand(masks, runs, last, allowed, found)
            if size:
                _rank(found[:size], stored, asked, layouts, ranks, heaps, row)
    empty_heaps(heaps, found_ranks, positions)


@numba.njit(nogil=True, cache=True)
def _expand(
    masks: np.ndarray, count: int, last: int, allowed: np.ndarray, found: np.ndarray
) -> int:
    """The allowed positions in `count` pairs of a run and its mask, then in a last, short run."""
    masks[count, 0], masks[count, 1] = last - last % RUN, (_ONE << np.uint64(last % RUN)) - _ONE
    size = 0
    for number in range(count + (last % RUN > 0)):
        run, mask = np.int64(masks[number, 0]), masks[number, 1]
        if len(allowed):
            mask &= allowed[run // RUN]
        at, size = size, size + popcount(mask)
        while at < size:  # Two at a time, so that most masks take the same branches.
            for _ in range(2):
                found[at] = run + lowest_bit(mask | _ONE << np.uint64(63))
                mask &= mask - _ONE
                at += 1
    return size


@numba.njit(nogil=True, cache=True)
def _rank(
    found: np.ndarray,
    stored: Any,
    asked: Any,
    layouts: Any,
    ranks: np.ndarray,
    heaps: np.ndarray,
    row: int,
) -> None:
    """Turn positions into hits, and keep the best. Apart, the scattered reads can overlap."""
    codes, looks, has_look = stored
    for number in range(len(found)):
        at = found[number]
        far = distance(codes, at, asked[0], row, len(layouts[0]))
        unlike = distance(looks, at, asked[1], row, len(layouts[1]))
        if len(has_look) and not has_look[at // RUN] >> np.uint64(at % RUN) & _ONE:
            unlike = ranks.shape[1] - 1
        inside = far < len(ranks)
        found[number] = np.int64(ranks[far, unlike]) << POSITION_BITS | at if inside else NO_HIT
    for hit in found:
        if hit < heaps[row, 0]:
            replace_worst(heaps, row, hit)


@numba.njit(nogil=True, cache=True)
def empty_heaps(heaps: np.ndarray, ranks: np.ndarray, positions: np.ndarray) -> None:
    for row in range(len(heaps)):
        for place in range(heaps.shape[1] - 1, -1, -1):
            hit = heaps[row, 0]
            ranks[row, place] = hit >> POSITION_BITS
            positions[row, place] = -1 if hit == NO_HIT else hit & (1 << POSITION_BITS) - 1
            replace_worst(heaps, row, -1)


@numba.njit(nogil=True, cache=True, inline="always")
def replace_worst(heaps: np.ndarray, row: int, hit: int) -> None:
    at, child, size = 0, 1, heaps.shape[1]
    while child < size:
        child += heaps[row, min(child + 1, size - 1)] > heaps[row, child]
        if heaps[row, child] <= hit:
            break
        heaps[row, at] = heaps[row, child]
        at, child = child, 2 * child + 1
    heaps[row, at] = hit
