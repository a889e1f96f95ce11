"""Exact nearest codes, on all cores. Equal distances rank by position."""

from collections.abc import Callable

import numpy as np

from rcdh_keras.search.scans.kernels import top_k
from rcdh_keras.search.scans.plain_scan import Found, merge
from rcdh_keras.search.scans.vector_ops import RUN
from rcdh_keras.search.threads import CORES, run_all

_EVERYTHING = np.zeros(0, np.uint64)
_QUERIES_A_PASS = 64
# Waking a thread takes about as long as comparing this many words.
_WORDS_WORTH_A_THREAD = 200_000


def nearest(
    queries: np.ndarray,
    codes: np.ndarray,
    k: int,
    allowed: np.ndarray | None = None,
    radius: int | None = None,
) -> Found:
    """The `k` nearest `codes` to each query; places that nothing fills have position -1.

    Args:
        queries, codes: As `as_words` gives them.
        allowed: A bitmap of the codes that may be returned.
        radius: The largest distance to return.
    """
    words = codes.shape[1]
    bits = 8 * words * codes.itemsize
    limit = 1 + (bits if radius is None else min(radius, bits))
    bitmap = or_everything(allowed)

    def work(start: int, stop: int, rows: slice, *outputs: np.ndarray) -> None:
        top_k(codes, start, stop, bitmap, queries[rows], limit, (0,) * words, *outputs)

    return on_all_cores(work, len(queries), codes, k)


def or_everything(bitmap: np.ndarray | None) -> np.ndarray:
    return _EVERYTHING if bitmap is None else bitmap


def on_all_cores(work: Callable[..., None], count: int, codes: np.ndarray, k: int) -> Found:
    """Share out a search for `count` queries, and merge its parts.

    `work(start, stop, rows, distances, positions)` searches those codes for those queries.
    """
    threads = max(min(CORES, count * codes.size // _WORDS_WORTH_A_THREAD), 1)
    # Threads share out the queries; where those are too few, they share out the codes.
    by_codes = count < 4 * threads
    span = max(-(-len(codes) // (RUN * threads if by_codes else RUN)), 1) * RUN
    group = max(count, 1) if by_codes else min(-(-count // threads), _QUERIES_A_PASS)
    starts = range(0, max(len(codes), 1), span)
    distances = np.empty((len(starts), count, k), np.int32)
    positions = np.empty((len(starts), count, k), np.int64)

    def scan(job: tuple[int, int]) -> None:
        part, rows = job[0], slice(job[1], job[1] + group)
        start, stop = starts[part], min(starts[part] + span, len(codes))
        work(start, stop, rows, distances[part, rows], positions[part, rows])

    if k:
        parts = range(len(starts))
        run_all(scan, [(part, row) for part in parts for row in range(0, count, group)], threads)
    return merge(list(zip(distances, positions, strict=True)), k)
