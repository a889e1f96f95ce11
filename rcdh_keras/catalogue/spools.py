"""Lists and sets that move to the temporary folder as they grow, so that memory stays bounded."""

import functools
import itertools
import pickle
import sqlite3
import tempfile
import weakref
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

from rcdh_keras.catalogue.database import restored, stored
from rcdh_keras.catalogue.tables import in_steps

T = TypeVar("T", bound=tuple[Any, ...])
_BYTES_IN_MEMORY, _VALUES_A_STATEMENT = 2**20, 500


class Packed(NamedTuple):
    content: bytes
    records: int


def packed(records: Sequence[tuple[Any, ...]]) -> Packed:
    """By column, which is quicker."""
    return Packed(pickle.dumps(list(zip(*records, strict=True))), len(records))


class Spool(Generic[T]):
    """Named tuples of one kind, in the order in which they were added."""

    def __init__(self, kind: type[T]) -> None:
        self._make, self._ends, self._count = functools.partial(tuple.__new__, kind), [0], 0
        self._file = tempfile.SpooledTemporaryFile(_BYTES_IN_MEMORY)  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def add(self, records: Packed) -> None:
        if records.records:
            self._file.seek(self._ends[-1])
            self._ends.append(self._ends[-1] + self._file.write(records.content))
            self._count += records.records

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[T]:
        return itertools.chain.from_iterable(self.chunks())

    def chunks(self) -> Iterator[list[T]]:
        """As they were added."""
        return map(self._chunk, range(len(self._ends) - 1))

    def some(self, count: int) -> list[T]:
        """About so many, from its start to its end."""
        chunks = range(len(self._ends) - 1)
        chunks = chunks[:: len(chunks) // count + 1]
        own = max(count // max(len(chunks), 1), 1)
        return [one for all in map(self._chunk, chunks) for one in all[:: len(all) // own + 1]]

    def _chunk(self, number: int) -> list[T]:
        self._file.seek(start := self._ends[number])
        columns = pickle.loads(self._file.read(self._ends[number + 1] - start))
        return list(map(self._make, zip(*columns, strict=True)))


class TextSet:
    """All texts are added before the first is asked for."""

    def __init__(self, texts: Iterable[str] = ()) -> None:
        self._connection = sqlite3.connect("", check_same_thread=False)
        weakref.finalize(self, self._connection.close)
        self._connection.execute("CREATE TABLE texts (text)")
        self.add(texts)

    def add(self, texts: Iterable[str]) -> None:
        for values in _in_statements(texts):
            marks = ",".join(["(?)"] * len(values))
            self._connection.execute(f"INSERT INTO texts VALUES {marks}", values)

    def __contains__(self, text: str) -> bool:
        return bool(self.among([text]))

    def among(self, texts: Iterable[str]) -> set[str]:
        """Those that it has."""
        found = set[str]()
        for values in _in_statements(texts):
            query = f"SELECT text FROM texts WHERE text IN ({','.join('?' * len(values))})"
            found.update(restored(text) for (text,) in self._sorted.execute(query, values))
        return found

    def repeated(self) -> set[str]:
        rows = self._sorted.execute("SELECT text FROM texts GROUP BY text HAVING count(*) > 1")
        return {restored(text) for (text,) in rows}

    @functools.cached_property
    def _sorted(self) -> sqlite3.Connection:
        self._connection.execute("CREATE INDEX sorted ON texts (text)")
        return self._connection


def _in_statements(texts: Iterable[str]) -> Iterator[Sequence[str | bytes]]:
    for some in in_steps(texts, _VALUES_A_STATEMENT):
        yield some if "".join(some).isascii() else list(map(stored, some))
