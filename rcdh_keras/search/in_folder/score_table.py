"""A segment's label scores by label, so that a word reads only its own.

The table is a sorted uint64 array. Each value is a column, a row, and the log-odds of a score.
"""

import binascii
from collections.abc import Callable, Sequence

import numpy as np

from rcdh_keras.search.prediction import PAIR

LOWEST_ODDS, _HIGHEST_ODDS = -8.0, 16.0
PARTLY_TAGGED = 2**16 - 1  # In this column stand the rows whose use of tags is "some".
_LEVELS = 2**16 - 1
_STEP = (_HIGHEST_ODDS - LOWEST_ODDS) / _LEVELS
_ROWS_A_STEP = 2**16
_ROWS = np.uint64(2**32 - 1 << 16)


def table(predictions: Sequence[str] | np.ndarray) -> np.ndarray:
    parts = [np.zeros(0, np.uint64)]
    for start in range(0, len(predictions), _ROWS_A_STEP):
        texts = [text.partition(" ") for text in predictions[start : start + _ROWS_A_STEP]]
        packed = [binascii.a2b_base64(text[2]) for text in texts]
        rows, pairs = np.arange(start, start + len(texts)), np.frombuffer(b"".join(packed), PAIR)
        with np.errstate(divide="ignore"):
            odds = np.log(pairs["score"]) - np.log1p(-pairs["score"].clip(0, 1))
        levels = np.rint((odds - LOWEST_ODDS) / _STEP).clip(0, _LEVELS)
        counts = np.fromiter(map(len, packed), np.int64) // PAIR.itemsize
        parts.append(_values(pairs["column"], np.repeat(rows, counts), levels))
        partly = rows[[text[0] == "some" for text in texts]]
        parts.append(_values(np.full(len(partly), PARTLY_TAGGED), partly, np.zeros(len(partly))))
    values = np.concatenate(parts)
    values.sort()
    return values


def renumbered(table: np.ndarray, new_rows: np.ndarray) -> np.ndarray:
    """Unsorted. -1 drops a row."""
    new = new_rows[(rows := table & _ROWS) >> 16]
    return (table ^ rows | new.view(np.uint64) << 16)[new >= 0]


def column(
    table: np.ndarray, number: int, verify: Callable[..., None]
) -> tuple[np.ndarray, np.ndarray]:
    """Its rows and their log-odds. `verify` gets the range of the table that proves them."""
    first, last = np.uint64(number << 48), np.uint64((number + 1 << 48) - 1)
    start, end = np.searchsorted(table, first), np.searchsorted(table, last, "right")
    verify(min(start, end) - 1, max(start, end) + 1)
    values = table[start:end]
    return values >> 16 & 2**32 - 1, (values & _LEVELS) * _STEP + LOWEST_ODDS


def _values(columns: np.ndarray, rows: np.ndarray, levels: np.ndarray) -> np.ndarray:
    return columns.astype(np.uint64) << 48 | rows.astype(np.uint64) << 16 | levels.astype(np.uint64)
