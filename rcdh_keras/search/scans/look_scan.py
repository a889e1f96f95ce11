"""Exact nearest codes when look codes order ties or join the ranking."""

import functools
from typing import Any

import numpy as np

from rcdh_keras.search.codes import Look, as_long_words, rank_table
from rcdh_keras.search.scans import scan
from rcdh_keras.search.scans.look_kernel import top_k_blended, top_k_ties_by_look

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
    look_bits, reach = 8 * look.codes.shape[1], bits if radius is None else min(radius, bits)
    kernel: Any = top_k_ties_by_look
    order: tuple[Any, ...] = (rank_table(bits, look_bits, look.weight)[: reach + 1],)
    if look.weight:
        kernel, order = top_k_blended, (*order, *_bounds(bits, look_bits, look.weight))
    stored, bitmap = (codes, looks, scan.or_everything(has_look)), scan.or_everything(allowed)
    query_looks, layouts = as_long_words(look.codes), ((0,) * codes.shape[1], (0,) * looks.shape[1])

    def work(start: int, stop: int, rows: slice, *outputs: np.ndarray) -> None:
        asked = queries[rows], query_looks[rows]
        kernel(stored, start, stop, bitmap, asked, layouts, *order, *outputs)

    return scan.on_all_cores(work, len(queries), codes, k)


@functools.lru_cache(maxsize=16)
def _bounds(bits: int, look_bits: int, weight: float) -> tuple[tuple[int, int], np.ndarray]:
    """Whole weights near the blend's; for each rank, 1 + the largest sum among the lower ranks."""
    ranks = rank_table(bits, look_bits, weight)
    look_share = weight / look_bits / ((1 - weight) / bits + weight / look_bits)
    look_weight = round(look_share * _WEIGHT_SUM)
    weights = _WEIGHT_SUM - look_weight, look_weight
    sums = np.add.outer(weights[0] * np.arange(bits + 1), weights[1] * np.arange(look_bits + 1))
    largest = np.zeros(ranks.max() + 2, np.int64)
    np.maximum.at(largest, ranks + 1, sums + 1)
    return weights, np.maximum.accumulate(largest)
