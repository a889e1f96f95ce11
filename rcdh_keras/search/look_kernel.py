"""The compiled top-k scan over codes and look codes together."""

from typing import NamedTuple

import numba
import numpy as np

from rcdh_keras.search.kernels import TILE_BYTES, distance
from rcdh_keras.search.vector_ops import (
    RUN,
    any_closer,
    lowest_bit,
    which_blend_below,
    which_closer,
)

POSITION_BITS = 40  # A hit is `rank << POSITION_BITS | position`, so the lower hit is the better.
NO_HIT = np.iinfo(np.int64).max


class Order(NamedTuple):
    """A table of ranks, and for each rank the limits past which nothing can come before it."""

    ranks: np.ndarray  # [distance, look distance]
    distance_limits: np.ndarray
    weights: tuple[int, int]  # Whole numbers, in about the proportion of the blend.
    blend_limits: np.ndarray  # On the sum of the two distances with those weights.


@numba.njit(nogil=True, cache=True)
def top_k_with_looks(
    codes: np.ndarray,
    looks: np.ndarray,
    has_look: np.ndarray,
    start: int,
    stop: int,
    allowed: np.ndarray,
    queries: np.ndarray,
    query_looks: np.ndarray,
    order: Order,
    layout: tuple[int, ...],
    look_layout: tuple[int, ...],
    hits: np.ndarray,
) -> None:
    """Fill each row of `hits` with the best of `codes[start:stop]`, as a heap, the worst first.

    `allowed` and `has_look` are bitmaps; an empty one stands for all. `start` is a multiple of
    `RUN`. Vector code dismisses what cannot beat the worst hit, and the table ranks the rest.
    """
    ranks, distance_limits, (weight, look_weight), blend_limits = order
    words, look_words = len(layout), len(look_layout)
    hits[:] = NO_HIT
    tile = max(TILE_BYTES // (words * codes.itemsize + 8 * look_words * (look_weight > 0)), RUN)
    tile -= tile % RUN
    for first in range(start, stop, tile):
        last = min(first + tile, stop)
        for row in range(len(hits)):
            worst = min(hits[row, 0] >> POSITION_BITS, len(blend_limits) - 1)
            limit, blend_limit = distance_limits[worst], blend_limits[worst]
            for run in range(first, last, RUN):
                if run + RUN > last:
                    mask = (np.uint64(1) << np.uint64(last - run)) - np.uint64(1)
                elif look_weight:
                    mask = which_blend_below(
                        (codes, queries, layout, weight),
                        (looks, query_looks, look_layout, look_weight),
                        run,
                        row,
                        blend_limit,
                    )
                    if not mask:
                        continue
                elif any_closer(codes, run, queries, row, limit, layout):
                    mask = which_closer(codes, run, queries, row, limit, layout)
                else:
                    continue
                if len(allowed):
                    mask &= allowed[run // RUN]
                while mask:
                    bit = lowest_bit(mask)
                    mask &= mask - np.uint64(1)
                    at = run + bit
                    far = distance(codes, at, queries, row, words)
                    unlike = distance(looks, at, query_looks, row, look_words)
                    if len(has_look) and not has_look[run // RUN] >> np.uint64(bit) & np.uint64(1):
                        unlike = ranks.shape[1] - 1
                    if far < len(ranks) and ranks[far, unlike] < worst:
                        _replace_worst(
                            hits, row, np.int64(ranks[far, unlike]) << POSITION_BITS | at
                        )
                        worst = min(hits[row, 0] >> POSITION_BITS, len(blend_limits) - 1)
                        limit, blend_limit = distance_limits[worst], blend_limits[worst]


@numba.njit(nogil=True, cache=True, inline="always")
def _replace_worst(heaps: np.ndarray, row: int, hit: int) -> None:
    at, child, size = 0, 1, heaps.shape[1]
    while child < size:
        child += heaps[row, min(child + 1, size - 1)] > heaps[row, child]
        if heaps[row, child] < hit:
            break
        heaps[row, at] = heaps[row, child]
        at, child = child, 2 * child + 1
    heaps[row, at] = hit
