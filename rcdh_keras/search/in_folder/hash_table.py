"""Finds a segment's rows by id or by file, without reading the others.

A table is a sorted uint64 array. Each value is the high bits of a key's hash, and then the row.
"""

from collections.abc import Callable, Iterable

import numpy as np
import xxhash

_GOLDEN_RATIO = np.uint64(0x9E3779B97F4A7C15)


def of_ids(ids: np.ndarray) -> np.ndarray:
    return of_texts(ids) if ids.dtype == object else ids.astype(np.uint64) * _GOLDEN_RATIO


def of_texts(texts: Iterable[str]) -> np.ndarray:
    encoded = (text.encode("utf-8", "surrogatepass") for text in texts)
    return np.fromiter(map(xxhash.xxh3_64_intdigest, encoded), np.uint64)


def table(hashes: np.ndarray, rows: int) -> np.ndarray:
    """`hashes` has the same number of keys for each of `rows`, row after row."""
    values = (hashes & ~_row_mask(rows)).reshape(rows, -1)
    values |= np.arange(rows, dtype=np.uint64)[:, None]
    values.ravel().sort()
    return values.ravel()


def candidates(
    table: np.ndarray, rows: int, hashes: np.ndarray, verify: Callable[..., None] | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of a number into `hashes` and a row that may have that key, in rising order.

    `verify` gets the ranges of the table that prove the answer: the matches and their neighbours.
    """
    mask = _row_mask(rows)
    starts = np.searchsorted(table, hashes & ~mask, "left")
    counts = np.searchsorted(table, hashes | mask, "right") - starts
    if verify:
        ends = starts + counts
        verify(np.minimum(starts, ends) - 1, np.maximum(starts, ends) + 1)
    asked = np.repeat(np.arange(len(hashes)), counts)
    places = np.arange(len(asked)) + (starts - np.cumsum(counts) + counts)[asked]
    return asked, (table[places] & mask).astype(np.int64)


def _row_mask(rows: int) -> np.uint64:
    return np.uint64(2 ** rows.bit_length() - 1)
