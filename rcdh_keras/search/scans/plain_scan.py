"""The scan in NumPy, for a process that searches too little to repay loading the compiled one."""

import sys
from collections.abc import Sequence

import numpy as np

from rcdh_keras.search.codes import Look, as_flags, as_long_words

Found = tuple[np.ndarray, np.ndarray]  # Distances and positions, each [queries, k].

# About as many words as NumPy compares while Numba would load. A small scan counts as a larger one.
_WORDS_WORTH_LOADING = 20_000_000
_FEWEST_WORDS = 500_000
_UNFILLED = np.iinfo(np.int32).max
_words_so_far = 0


def is_quicker(words: int) -> bool:
    """Whether to compare this many words here. Asking counts them."""
    global _words_so_far
    _words_so_far += max(words, _FEWEST_WORDS)
    return (
        _words_so_far <= _WORDS_WORTH_LOADING
        and "rcdh_keras.search.scans.vector_ops" not in sys.modules
    )


def nearest(
    queries: np.ndarray,
    codes: np.ndarray,
    k: int,
    allowed: np.ndarray | None = None,
    radius: int | None = None,
) -> Found:
    """As `scan.nearest`."""
    distances = _distances(queries, codes)
    return _best(distances, distances, k, allowed, radius)


def nearest_with_look(
    queries: np.ndarray,
    codes: np.ndarray,
    k: int,
    bits: int,
    look: Look,
    looks: np.ndarray,
    has_look: np.ndarray | None = None,
    allowed: np.ndarray | None = None,
    radius: int | None = None,
) -> Found:
    """As `look_scan.nearest`."""
    distances, unlike = _distances(queries, codes), _distances(as_long_words(look.codes), looks)
    if has_look is not None:
        unlike[:, ~as_flags(has_look, len(codes))] = 8 * look.codes.shape[1]
    return _best(look.ranks(bits)[distances, unlike], distances, k, allowed, radius)


def merge(parts: Sequence[Found], k: int) -> Found:
    """The best `k` of results over consecutive ranges of codes."""
    if len(parts) == 1:
        return parts[0]
    distances = np.concatenate([part[0] for part in parts], axis=1)
    positions = np.concatenate([part[1] for part in parts], axis=1)
    best = distances.argsort(axis=1, kind="stable")[:, :k]
    rows = np.arange(len(best))[:, None]
    return distances[rows, best], positions[rows, best]


def _distances(queries: np.ndarray, codes: np.ndarray) -> np.ndarray:
    distances = np.zeros((len(queries), len(codes)), np.int32)
    for row, query in zip(distances, queries, strict=True):
        for column, word in zip(codes.T, query, strict=True):
            row += np.bitwise_count(column ^ word)
    return distances


def _best(
    ranks: np.ndarray, distances: np.ndarray, k: int, allowed: np.ndarray | None, radius: int | None
) -> Found:
    best, positions = np.full((len(ranks), k), _UNFILLED, np.int32), np.full((len(ranks), k), -1)
    eligible = (
        np.ones(ranks.shape[1], bool) if allowed is None else as_flags(allowed, ranks.shape[1])
    )
    for row, own in enumerate(ranks):
        inside = eligible if radius is None else eligible & (distances[row] <= radius)
        last = np.searchsorted(np.bincount(own[inside]).cumsum(), k)
        found = np.flatnonzero(inside & (own <= last))
        found = found[own[found].argsort(kind="stable")[:k]]
        best[row, : len(found)], positions[row, : len(found)] = own[found], found
    return best, positions
