"""The labels of a segment's entries, by their numbers in the index's list of names."""

import binascii
import functools
from collections.abc import Callable, Sequence

import numpy as np

from rcdh_keras.search.codes import as_bitmap, as_flags
from rcdh_keras.search.entry import PAIR
from rcdh_keras.search.in_folder.guards import Guards

# Past this, bitmaps take more room than the lists of a usual photo do.
_MOST_BITMAPS = 256
_CACHED_FILTERS = 32
Pairs = tuple[np.ndarray, np.ndarray]  # Positions, and a label of each.
LOWEST_ODDS, _HIGHEST_ODDS = -8.0, 16.0
PARTLY_TAGGED = 2**16 - 1  # In this column stand the rows whose use of tags is "some".
_LEVELS = 2**16 - 1
_STEP = (_HIGHEST_ODDS - LOWEST_ODDS) / _LEVELS
_ROWS_A_STEP = 2**16
_ROWS = np.uint64(2**32 - 1 << 16)


class LabelBitmaps:
    """One bitmap a label, which a filter uses as it is. Later labels may be missing."""

    def __init__(self, bitmaps: np.ndarray, guards: Guards | None = None) -> None:
        self._bitmaps, self._guards, self.width = bitmaps, guards or Guards(), len(bitmaps)

    def having(self, label: int) -> np.ndarray:
        if label >= len(self._bitmaps):
            return np.zeros(self._bitmaps.shape[1], np.uint64)
        self._guards.verify_rows("labels", label)
        return self._bitmaps[label]

    def at(self, position: int) -> list[int]:
        if self._guards:
            places = np.arange(position // 64, self._bitmaps.size, self._bitmaps.shape[1])
            self._guards.verify_rows("labels", places, row_bytes=8)
        words = self._bitmaps[:, position // 64]
        return np.flatnonzero(words >> np.uint64(position % 64) & np.uint64(1)).tolist()

    def pairs(self) -> Pairs:
        found = [np.flatnonzero(as_flags(bitmap, 64 * len(bitmap))) for bitmap in self._bitmaps]
        labels = np.repeat(np.arange(len(found), dtype=np.int32), list(map(len, found)))
        return np.concatenate([np.zeros(0, np.int64), *found]), labels

    def counts(self, allowed: np.ndarray | None) -> np.ndarray:
        self._guards.verify("labels")
        kept = (bitmap if allowed is None else bitmap & allowed for bitmap in self._bitmaps)
        return np.array([np.bitwise_count(bitmap).sum() for bitmap in kept], np.int64)

    def tagged(self, count: int) -> np.ndarray:
        self._guards.verify("labels")
        return as_flags(np.bitwise_or.reduce(self._bitmaps), count)

    def having_any(self, labels: list[int], count: int) -> np.ndarray:
        bitmap = np.zeros(self._bitmaps.shape[1], np.uint64)
        return as_flags(functools.reduce(np.bitwise_or, map(self.having, labels), bitmap), count)

    def arrays(self) -> dict[str, np.ndarray]:
        return {"labels": self._bitmaps}


class LabelLists:
    """Each entry's labels, end to end. A filter's bitmap is made when it is first asked for."""

    def __init__(
        self, labels: np.ndarray, offsets: np.ndarray, guards: Guards | None = None
    ) -> None:
        self._labels, self._offsets, self._guards = labels, offsets, guards or Guards()
        self.having = functools.lru_cache(_CACHED_FILTERS)(
            functools.partial(_bitmap_of, labels, offsets, self._guards)
        )

    def at(self, position: int) -> list[int]:
        self._guards.verify_rows("label_lists_offsets", position, position + 2)
        start, end = self._offsets[position : position + 2]
        self._guards.verify_rows("label_lists", start, end)
        return self._labels[start:end].tolist()

    def pairs(self) -> Pairs:
        return np.repeat(np.arange(len(self._offsets) - 1), np.diff(self._offsets)), self._labels

    def counts(self, allowed: np.ndarray | None) -> np.ndarray:
        self._guards.verify("label_lists", "label_lists_offsets")
        if allowed is None:
            return np.bincount(self._labels)
        flags = as_flags(allowed, len(self._offsets) - 1)
        return np.bincount(self._labels[np.repeat(flags, np.diff(self._offsets))])

    def tagged(self, count: int) -> np.ndarray:
        self._guards.verify("label_lists_offsets")
        return np.diff(self._offsets) > 0

    def having_any(self, labels: list[int], count: int) -> np.ndarray:
        return _flags_of(self._labels, self._offsets, self._guards, labels)

    def arrays(self) -> dict[str, np.ndarray]:
        return {"label_lists": self._labels, "label_lists_offsets": self._offsets}


class Renumbered:
    """A segment's labels as another index numbers them. `numbers` has the new one of each."""

    def __init__(self, own: "StoredLabels", numbers: list[int], count: int) -> None:
        self._own, self._numbers, self._count = own, np.array(numbers, np.int32), count
        self._back = {new: old for old, new in enumerate(numbers)}
        self.tagged: Callable[[int], np.ndarray] = own.tagged

    def having(self, label: int) -> np.ndarray:
        return self._own.having(self._back.get(label, len(self._numbers)))

    def at(self, position: int) -> list[int]:
        return sorted(self._numbers[self._own.at(position)].tolist())

    def pairs(self) -> Pairs:
        positions, labels = self._own.pairs()
        return positions, self._numbers[labels]

    def counts(self, allowed: np.ndarray | None) -> np.ndarray:
        own = self._own.counts(allowed)
        return np.bincount(self._numbers[: len(own)], own).astype(np.int64)

    def having_any(self, labels: list[int], count: int) -> np.ndarray:
        return self._own.having_any([self._back[n] for n in labels if n in self._back], count)

    def arrays(self) -> dict[str, np.ndarray]:
        return of_pairs(*self.pairs(), self._count).arrays()


StoredLabels = LabelBitmaps | LabelLists | Renumbered


def of_pairs(positions: np.ndarray, labels: np.ndarray, count: int) -> StoredLabels:
    width = int(labels.max(initial=-1)) + 1
    if width <= _MOST_BITMAPS:
        bitmaps = np.zeros((width, -(-count // 64)), np.uint64)
        bits = np.uint64(1) << (positions % 64).astype(np.uint64)
        np.bitwise_or.at(bitmaps, (labels, positions // 64), bits)
        return LabelBitmaps(bitmaps)
    keys = np.unique(positions * width + labels)
    offsets = np.searchsorted(keys, np.arange(count + 1) * width).astype(np.int64)
    return LabelLists((keys % width).astype(np.int32), offsets)


def read(
    mapped: Callable[[str], np.ndarray], parts: list[str], guards: Guards | None = None
) -> StoredLabels:
    if "labels" in parts:
        return LabelBitmaps(mapped("labels"), guards)
    if "label_lists" not in parts:  # They were damaged.
        return LabelBitmaps(np.zeros((0, -(-len(mapped("codes")) // 64)), np.uint64))
    return LabelLists(mapped("label_lists"), mapped("label_lists_offsets"), guards)


def joined(parts: list[tuple[StoredLabels, np.ndarray]]) -> StoredLabels:
    """The entries of each part that its flags keep."""
    bitmaps = [stored for stored, _ in parts if isinstance(stored, LabelBitmaps)]
    if len(bitmaps) == len(parts) and (width := max(one.width for one in bitmaps)):
        flags = (
            np.concatenate([as_flags(one.having(label), len(kept))[kept] for one, kept in parts])
            for label in range(width)
        )
        return LabelBitmaps(np.stack(list(map(as_bitmap, flags))))
    positions, labels, count = [], [], 0
    for stored, kept in parts:
        at, numbers = stored.pairs()
        stays = kept[at]
        positions.append((np.cumsum(kept) + count - 1)[at[stays]])
        labels.append(numbers[stays])
        count += int(kept.sum())
    return of_pairs(np.concatenate(positions), np.concatenate(labels), count)


def _bitmap_of(labels: np.ndarray, offsets: np.ndarray, guards: Guards, label: int) -> np.ndarray:
    return as_bitmap(_flags_of(labels, offsets, guards, [label]))


def _flags_of(
    labels: np.ndarray, offsets: np.ndarray, guards: Guards, wanted: list[int]
) -> np.ndarray:
    guards.verify("label_lists", "label_lists_offsets")
    flags = np.zeros(len(offsets) - 1, bool)
    flags[np.searchsorted(offsets, np.flatnonzero(np.isin(labels, wanted)), "right") - 1] = True
    return flags


# A segment's label scores by label, so that a word reads only its own.
# The table is a sorted uint64 array. Each value is a column, a row, and the log-odds of a score.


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
