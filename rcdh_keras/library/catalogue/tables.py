"""Reads and writes records inside one transaction."""

import functools
import itertools
import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, TypeVar

from rcdh_keras.library.catalogue.database import (
    columns_of,
    restored,
    row_of,
    rows_of,
    stored,
    values_of,
)
from rcdh_keras.library.catalogue.records import TABLES, Record

R = TypeVar("R", bound=Record)
T = TypeVar("T")
_VALUES_A_QUERY = 900
Before = dict[tuple[type[Record], Any], Record | None]


class Tables:
    """`before` holds each record as it was before its first change, so that all can be put back."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection = connection
        self.before: Before = {}

    def each(self, kind: type[R], where: str = "1", *values: Any) -> Iterator[R]:
        query = f"{_select(kind)} WHERE {where}"
        rows = self._connection.execute(query, list(map(stored, values)))
        return map(functools.partial(tuple.__new__, kind), map(values_of, rows))

    def all(self, kind: type[R], where: str = "1", *values: Any) -> list[R]:
        return list(self.each(kind, where, *values))

    def first(self, kind: type[R], where: str, *values: Any) -> R | None:
        return next(iter(self.all(kind, f"{where} LIMIT 1", *values)), None)

    def get(self, kind: type[R], key: Any) -> R | None:
        return self.first(kind, f"{kind._fields[0]} = ?", key)

    def among(self, kind: type[R], column: str, values: Iterable[Any], where: str = "1") -> list[R]:
        found = []
        for some in in_steps(values, _VALUES_A_QUERY):
            found += self.all(kind, f"{column} IN ({','.join('?' * len(some))}) AND {where}", *some)
        return found

    def column(self, query: str, *values: Any) -> list[Any]:
        rows = self._connection.execute(query, list(map(stored, values)))
        return [restored(value) for (value,) in rows]

    def rows_where(self, columns: Sequence[Sequence[Any]], condition: str) -> set[int]:
        """The rows of these values that meet a condition, which calls them column2, column3, ...

        Those that SQLite cannot take as text count as meeting it.
        """
        found, rows = set[int](), zip(itertools.count(), *columns)
        if not all(map(_is_plain, columns)):
            found = {n for texts in columns for n, x in enumerate(texts) if stored(x) is not x}
            rows = zip(itertools.count(), *(map(stored, column) for column in columns))
        for some in in_steps(rows, _VALUES_A_QUERY // (len(columns) + 1)):
            marks = ",".join([f"(?{',?' * len(columns)})"] * len(some))
            query = f"SELECT column1 FROM (VALUES {marks}) WHERE {condition}"
            values = list(itertools.chain.from_iterable(some))
            found.update(row for (row,) in self._connection.execute(query, values))
        return found

    def next_number(self, kind: type[Record]) -> int:
        return int(self.column(f"SELECT max(number) FROM {TABLES[kind]}")[0] or 0) + 1

    def last_row(self, kind: type[Record]) -> int:
        return int(self.column(f"SELECT max(rowid) FROM {TABLES[kind]}")[0] or 0)

    def put(self, record: Record) -> None:
        kind = type(record)
        if (kind, record[0]) not in self.before:
            self.before[kind, record[0]] = self.get(kind, record[0])
        self._connection.execute(_upsert(kind), row_of(record))

    def put_all(self, kind: type[R], records: Iterable[R]) -> None:
        """Quickly, and without a way back."""
        self._connection.executemany(_upsert(kind), map(row_of, records))

    def insert_all(
        self, kind: type[Record], records: Iterable[tuple[Any, ...]], clash: str
    ) -> None:
        """Quicker still. `clash` is what SQLite does about a key that is taken: FAIL or REPLACE."""
        marks = f"(?{',?' * len(kind._fields)})"
        for some in in_steps(records, _VALUES_A_QUERY // (len(kind._fields) + 1)):
            query = f"INSERT OR {clash} INTO {TABLES[kind]} VALUES {','.join([marks] * len(some))}"
            self._connection.execute(query, rows_of(some))

    def delete(self, kind: type[Record], where: str, *values: Any) -> None:
        query = f"DELETE FROM {TABLES[kind]} WHERE {where}"
        self._connection.execute(query, list(map(stored, values)))

    def put_back(self, before: Before) -> None:
        for kind, key in before:
            self.delete(kind, f"{kind._fields[0]} = ?", key)
        for (kind, _), record in before.items():
            self.put_all(kind, [record] if record else [])


def in_steps(values: Iterable[T], size: int) -> Iterator[tuple[T, ...]]:
    """`itertools.batched`, which Python 3.11 lacks."""
    rest = iter(values)
    return iter(lambda: tuple(itertools.islice(rest, size)), ())


def _is_plain(values: Sequence[Any]) -> bool:
    """They are all texts or all numbers."""
    return not (values and isinstance(values[0], str)) or "".join(values).isascii()


def _select(kind: Any) -> str:
    return f"SELECT {columns_of(kind)} FROM {TABLES[kind]}"


def _upsert(kind: Any) -> str:
    key, *others = columns_of(kind).split(", ")
    return (
        f"INSERT INTO {TABLES[kind]} VALUES (?{',?' * len(others)}) ON CONFLICT ({key}) DO UPDATE "
        f"SET {', '.join(f'{name} = excluded.{name}' for name in others)}"
    )
