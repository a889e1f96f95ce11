"""The ids and file names of a segment, in memory or left on disk until they are asked for."""

import itertools
import os
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xxhash

from rcdh_keras.search.in_folder.guards import Guard, is_mapped, let_go, loaded

# Up to this size texts are read whole. Past it, only the rows asked for are read, and not
# through a map: scattered reads would leave most of the mapped file in the process's memory.
_READ_WHOLE_BYTES = 2**24
_TEXTS_A_CHUNK = 2**14
_GOLDEN_RATIO = np.uint64(0x9E3779B97F4A7C15)
_VALUES_A_STEP = 2**20


class _ArrayFile:
    """A one-dimensional .npy file, kept open so that it outlives its removal by a writer."""

    def __init__(self, path: Path, guard: Guard | None) -> None:
        self._guard = guard
        self._mapped, self._descriptor = loaded(path), None
        self.dtype, self.nbytes = self._mapped.dtype, self._mapped.nbytes
        if is_mapped(path) and hasattr(os, "pread"):  # Windows lacks it.
            self._offset = path.stat().st_size - self.nbytes
            self._descriptor = os.open(path, os.O_RDONLY)
            weakref.finalize(self, os.close, self._descriptor)

    def whole(self) -> np.ndarray:
        if self._guard:
            self._guard.verify()
        return self._mapped

    def pieces(self, starts: np.ndarray, counts: Any) -> list[bytes]:
        if self._guard:
            self._guard.verify_rows(starts, starts + counts)
        size = self.dtype.itemsize
        lengths = np.broadcast_to(counts * size, len(starts)).tolist()
        if self._descriptor is None:
            data, firsts = self._mapped.view(np.uint8).data, (starts * size).tolist()
            return [bytes(data[at : at + n]) for at, n in zip(firsts, lengths, strict=True)]
        offsets = (starts * size + self._offset).tolist()
        return list(map(os.pread, itertools.repeat(self._descriptor), lengths, offsets))

    def take(self, rows: np.ndarray) -> np.ndarray:
        if self._guard:
            self._guard.verify_rows(rows)
        return self._mapped.take(rows)


class StoredColumn:
    """Integers in one file, or texts as UTF-8 in one file with their offsets in another."""

    def __init__(
        self, values: Path, offsets: Path | None, guards: Sequence[Guard | None] = (None, None)
    ) -> None:
        self._values = _ArrayFile(values, guards[0])
        self._offsets = _ArrayFile(offsets, guards[1]) if offsets else None
        self._cached: np.ndarray | None = None
        self.holds_texts = offsets is not None

    def whole(self) -> np.ndarray:
        if self._offsets is None:
            return self._values.whole()
        text, offsets = self._values.whole().data, self._offsets.whole().tolist()
        return _decoded(text[start:end] for start, end in itertools.pairwise(offsets))

    def filled(self) -> np.ndarray:
        return np.flatnonzero(np.diff(self.offsets()))

    def take(self, rows: np.ndarray) -> np.ndarray:
        if self._offsets is None:
            return self._values.take(rows)
        # Python strings take about eight times the room of their bytes.
        if 8 * self._values.nbytes <= _READ_WHOLE_BYTES:
            if self._cached is None:
                self._cached = self.whole()
            return self._cached.take(rows)
        starts, ends = (self._offsets.take(rows.ravel() + step) for step in (0, 1))
        return _decoded(self._values.pieces(starts, ends - starts)).reshape(rows.shape)

    def offsets(self) -> np.ndarray:
        assert self._offsets
        return self._offsets.whole()

    def content(self, kept: np.ndarray) -> Iterator[bytes]:
        """The UTF-8 of the texts that these flags keep."""
        for start in range(0, len(kept), _TEXTS_A_CHUNK):
            offsets = self.offsets()[start : start + _TEXTS_A_CHUNK + 1]
            (text,) = self._values.pieces(offsets[:1], offsets[-1] - offsets[0])
            if not (flags := kept[start : start + _TEXTS_A_CHUNK]).all():
                text = np.frombuffer(text, np.uint8)[np.repeat(flags, np.diff(offsets))].tobytes()
            yield text
        let_go(self.offsets())


class JoinedColumn:
    """Texts that stay where they are until they are written, so that a join decodes none.

    Args:
        parts: Each with the flags of the rows that it keeps. None stands for empty texts.
    """

    def __init__(self, parts: "Sequence[tuple[Column | None, np.ndarray]]") -> None:
        self.parts: list[tuple[np.ndarray | StoredColumn | None, np.ndarray]] = []
        for column, kept in parts:
            if not isinstance(column, JoinedColumn):
                self.parts.append((column, kept))
                continue
            for (inner, flags), own in zip(
                column.parts, np.split(kept, column._starts[1:-1]), strict=True
            ):
                (both := flags.copy())[flags] = own
                self.parts.append((inner, both))
        self._starts: np.ndarray = np.cumsum(
            [0, *(np.count_nonzero(kept) for _, kept in self.parts)]
        )

    def whole(self) -> np.ndarray:
        return np.concatenate(
            [
                np.full(kept.sum(), "", object) if column is None else whole(column)[kept]
                for column, kept in self.parts
            ]
        )

    def filled(self) -> np.ndarray:
        return np.flatnonzero(np.diff(self.offsets()))

    def take(self, rows: np.ndarray) -> np.ndarray:
        texts, part = np.full(rows.shape, "", object), np.searchsorted(self._starts, rows, "right")
        for number in np.unique(part).tolist():
            column, kept = self.parts[number - 1]
            if column is not None:
                own = rows[part == number] - self._starts[number - 1]
                texts[part == number] = column.take(
                    own if kept.all() else np.flatnonzero(kept)[own]
                )
        return texts

    def offsets(self) -> np.ndarray:
        lengths = np.zeros(self._starts[-1] + 1, np.int64)
        for (column, kept), start in zip(self.parts, self._starts + 1, strict=False):
            if column is not None:
                own = _lengths(column)[kept]
                lengths[start : start + len(own)] = own
        return np.cumsum(lengths, out=lengths)

    def content(self) -> Iterator[bytes]:
        for column, kept in self.parts:
            if isinstance(column, StoredColumn):
                yield from column.content(kept)
            elif column is not None:
                yield from (_encoded("".join(chunk)) for chunk in _chunks(column[kept]))


class Stream(NamedTuple):
    """An array of bytes that is never in memory at once."""

    size: int
    chunks: Iterator[bytes]


Column = np.ndarray | StoredColumn | JoinedColumn


def whole(column: Column) -> np.ndarray:
    return column if isinstance(column, np.ndarray) else column.whole()


def filled(texts: Column) -> np.ndarray:
    """The rows that are not empty."""
    return np.flatnonzero(texts) if isinstance(texts, np.ndarray) else texts.filled()


def holds_texts(column: Column) -> bool:
    if isinstance(column, np.ndarray):
        return column.dtype == object
    return isinstance(column, JoinedColumn) or column.holds_texts


def as_arrays(name: str, column: Column) -> dict[str, np.ndarray | Stream]:
    """The arrays that `StoredColumn` reads back, by the names of their files."""
    if not holds_texts(column):
        return {name: whole(column)}
    if not isinstance(column, JoinedColumn):
        count = len(column) if isinstance(column, np.ndarray) else len(column.offsets()) - 1
        column = JoinedColumn([(column, np.ones(count, bool))])
    offsets = column.offsets()
    return {name: Stream(int(offsets[-1]), column.content()), f"{name}_offsets": offsets}


def _lengths(texts: np.ndarray | StoredColumn) -> np.ndarray:
    """In bytes."""
    if isinstance(texts, StoredColumn):
        lengths = np.diff(texts.offsets())
        let_go(texts.offsets())
        return lengths
    plain = (one if "".join(one).isascii() else map(_encoded, one) for one in _chunks(texts))
    return np.fromiter(map(len, itertools.chain.from_iterable(plain)), np.int64, len(texts))


def _chunks(texts: np.ndarray) -> Iterator[list[str]]:
    return (texts[at : at + _TEXTS_A_CHUNK].tolist() for at in range(0, len(texts), _TEXTS_A_CHUNK))


def _encoded(text: str) -> bytes:
    return text.encode("utf-8", "surrogatepass")


def _decoded(texts: Iterable[Any]) -> np.ndarray:
    return np.array([str(text, "utf-8", "surrogatepass") for text in texts], object)


# Finds a segment's rows by id or by file, without reading the others.
# A table is a sorted uint64 array. Each value is the high bits of a key's hash, and then the row.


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
