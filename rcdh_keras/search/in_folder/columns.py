"""The ids and file names of a segment, in memory or left on disk until they are asked for."""

import itertools
import os
import weakref
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from rcdh_keras.search.in_folder.guards import Guard, is_mapped, loaded

# Up to this size texts are read whole. Past it, only the rows asked for are read, and not
# through a map: scattered reads would leave most of the mapped file in the process's memory.
_READ_WHOLE_BYTES = 2**24
_TEXTS_A_CHUNK = 2**14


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

    def whole(self) -> np.ndarray:
        if self._offsets is None:
            return self._values.whole()
        text, offsets = self._values.whole().data, self._offsets.whole().tolist()
        return _decoded(text[start:end] for start, end in itertools.pairwise(offsets))

    def filled(self) -> np.ndarray:
        assert self._offsets
        return np.flatnonzero(np.diff(self._offsets.whole()))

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


Column = np.ndarray | StoredColumn


def whole(column: Column) -> np.ndarray:
    return column if isinstance(column, np.ndarray) else column.whole()


def filled(texts: Column) -> np.ndarray:
    """The rows that are not empty."""
    return np.flatnonzero(texts) if isinstance(texts, np.ndarray) else texts.filled()


def as_arrays(name: str, column: Column) -> dict[str, np.ndarray]:
    """The arrays that `StoredColumn` reads back, by the names of their files."""
    values = whole(column)
    if values.dtype != object:
        return {name: values}
    # Encoded twice rather than held twice.
    lengths = (len(text.encode("utf-8", "surrogatepass")) for text in values)
    offsets = np.cumsum(np.fromiter(itertools.chain([0], lengths), np.int64))
    joined = np.empty(offsets[-1], np.uint8)
    for start in range(0, len(values), _TEXTS_A_CHUNK):
        chunk = "".join(values[start : start + _TEXTS_A_CHUNK]).encode("utf-8", "surrogatepass")
        joined[offsets[start] : offsets[start] + len(chunk)] = np.frombuffer(chunk, np.uint8)
    return {name: joined, f"{name}_offsets": offsets}


def _decoded(texts: Iterable[Any]) -> np.ndarray:
    return np.array([str(text, "utf-8", "surrogatepass") for text in texts], object)
