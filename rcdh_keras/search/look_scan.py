"""Exact nearest codes when look codes order ties or join the ranking."""

import functools

import numpy as np

from rcdh_keras.search import scan
from rcdh_keras.search.codes import as_long_words
from rcdh_keras.search.look import Look, rank_table
from rcdh_keras.search.look_kernel import NO_HIT, POSITION_BITS, Order, top_k_with_looks

_WEIGHT_SUM = 4096


def nearest(
    queries: np.ndarray,
    codes: np.ndarray,
    k: int,
    bits: int,
    look: Look,
    looks: np.ndarray,
    has_look: np.ndarray | None = None,
    allowed: np.ndarray | None = None,
    radius: int | None = None,
) -> scan.Found:
    """As `scan.nearest`, with the numbers of `look.ranks` in place of distances.

    Args:
        looks: The stored look codes, as `as_long_words` gives them.
        has_look: A bitmap of the rows of `looks` that hold one.
    """
    reach = bits if radius is None else min(radius, bits)
    order = _order(bits, 8 * look.codes.shape[1], look.weight, reach)
    query_looks = as_long_words(look.codes)
    layouts = (0,) * codes.shape[1], (0,) * looks.shape[1]
    stored = codes, looks, scan.or_everything(has_look)

    def work(start: int, stop: int, rows: slice, ranks: np.ndarray, positions: np.ndarray) -> None:
        hits = np.empty(ranks.shape, np.int64)
        asked = scan.or_everything(allowed), queries[rows], query_looks[rows]
        top_k_with_looks(*stored, start, stop, *asked, order, *layouts, hits)
        hits.sort(axis=1)
        ranks[:] = hits >> POSITION_BITS
        positions[:] = np.where(hits == NO_HIT, -1, hits & (1 << POSITION_BITS) - 1)

    return scan.on_all_cores(work, len(queries), codes, k)


@functools.lru_cache(maxsize=16)
def _order(bits: int, look_bits: int, weight: float, reach: int) -> Order:
    ranks = rank_table(bits, look_bits, weight)[: reach + 1]
    distance, look = np.meshgrid(*map(np.arange, ranks.shape), indexing="ij")
    share = weight / look_bits / ((1 - weight) / bits + weight / look_bits)
    weights = _WEIGHT_SUM - round(share * _WEIGHT_SUM), round(share * _WEIGHT_SUM)

    def limits(values: np.ndarray) -> np.ndarray:
        """For each rank, one more than the largest value among the lower ranks."""
        largest = np.zeros(ranks.max() + 2, np.int64)
        np.maximum.at(largest, ranks + 1, values + 1)
        return np.maximum.accumulate(largest)

    return Order(
        ranks, limits(distance), weights, limits(weights[0] * distance + weights[1] * look)
    )
