"""Finds a segment's rows by id or by file, without reading the others.

A table is a sorted uint64 array. Each value is the high bits of a key's hash, and then the row.
"""

from collections.abc import Callable, Iterable, Sequence

import numpy as np
import xxhash

_GOLDEN_RATIO = np.uint64(0x9E3779B97F4A7C15)
_VALUES_A_STEP = 2**20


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


def renumbered(table: np.ndarray, rows: int, new_rows: np.ndarray, count: int) -> np.ndarray:
    """Unsorted, for a table of `count` rows whose numbers take no fewer bits. -1 drops a row."""
    new = new_rows[table & _row_mask(rows)]
    return (table & ~_row_mask(count) | new.view(np.uint64))[new >= 0]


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


def alike(tables: Sequence[tuple[np.ndarray, int]]) -> list[np.ndarray]:
    """For each table and its number of rows, the rows whose key may stand a second time in any."""
    keys = ~_row_mask(max(rows for _, rows in tables))
    steps = sum(rows for _, rows in tables) // _VALUES_A_STEP + 1
    cuts = np.array([2**64 * step // steps for step in range(1, steps)], np.uint64) & keys
    found: list[list[np.ndarray]] = [[] for _ in tables]
    for parts in zip(
        *(np.split(one, np.searchsorted(one, cuts)) for one, _ in tables), strict=True
    ):
        values = np.sort(np.concatenate(parts) & keys)
        twice = values[1:][values[1:] == values[:-1]]
        for own, part, (_, rows) in zip(found, parts, tables, strict=True):
            own.append(part[np.isin(part & keys, twice)] & _row_mask(rows))
    return [np.concatenate(own).astype(np.int64) for own in found]


def _row_mask(rows: int) -> np.uint64:
    return np.uint64(2 ** rows.bit_length() - 1)
