"""A second copy of the log, in a file that only grows. With it, a restored catalogue loses no edit.

A line is a checksum, and then rows of the catalogue by their table: statements and changes, with
the records and the sources that they are about.
"""

import contextlib
import itertools
import json
import os
from collections.abc import Iterable, Iterator
from pathlib import Path

import xxhash

from rcdh_keras import storage
from rcdh_keras.library.catalogue.catalogue import Catalogue
from rcdh_keras.library.catalogue.database import Database
from rcdh_keras.library.catalogue.history import REQUEST
from rcdh_keras.library.catalogue.records import (
    IN,
    PRUNED,
    TABLES,
    Change,
    Fact,
    FileRecord,
    Record,
    SourceRecord,
    Statement,
)
from rcdh_keras.library.catalogue.tables import in_steps
from rcdh_keras.library.catalogue.union import Union

NAME, _LENGTH, _ROWS_A_LINE = "log.jsonl", "length of the journal", 1000
_KINDS = {table: kind for kind, table in TABLES.items()}
Mark = tuple[int, int]  # The last rows of the log and of the changes.


class Journal:
    """The catalogue notes its length. Any other length shows that one of the two lacks rows."""

    def __init__(self, file: Path) -> None:
        self.file = file

    def catch_up(self, catalogue: Catalogue, is_doubted: bool = False) -> Mark:
        """Give each what the other has."""
        if is_doubted or self._length() != catalogue.fact(_LENGTH, -1):
            with Database(None).transaction() as connection:
                self._read_into(other := Catalogue(connection))
                _take(catalogue, other)
            catalogue.own_name()
            rows = _rows(catalogue, (0, 0), catalogue.all(SourceRecord), _facts(catalogue))
            with storage.replacing(self.file) as partial, partial.open("wb") as file:
                file.writelines(_lines(rows))
            catalogue.note(_LENGTH, self._length())
        return catalogue.last_row(Statement), catalogue.last_row(Change)

    def news(self, catalogue: Catalogue, mark: Mark) -> bytes:
        """What is to be appended once this transaction is on disk."""
        added = (key for key, before in catalogue.before.items() if before is None)
        others = [catalogue.get(kind, key) for kind, key in added if kind in (Fact, SourceRecord)]
        text = b"".join(_lines(_rows(catalogue, mark, filter(None, others))))
        catalogue.note(_LENGTH, catalogue.fact(_LENGTH) + len(text))
        return text

    @contextlib.contextmanager
    def appending(self, text: bytes) -> Iterator[None]:
        """It is taken out again if the block fails."""
        length = self._length()
        try:
            if text:
                with self.file.open("ab") as file:
                    file.write(text)
                    file.flush()
                    os.fsync(file.fileno())
            yield
        except Exception:
            os.truncate(self.file, length)
            raise

    def fault(self, catalogue: Catalogue) -> str:
        if not self.file.exists():
            return "it is missing" if catalogue.fact(_LENGTH) else ""
        with self.file.open("rb") as file:
            return "" if all(map(_is_whole, file)) else "wrong checksum"

    def _length(self) -> int:
        return self.file.stat().st_size if self.file.exists() else 0

    def _read_into(self, catalogue: Catalogue) -> None:
        records: dict[int, FileRecord] = {}
        lines = self.file.read_bytes().splitlines(True) if self._length() else []
        for line in filter(_is_whole, lines):
            for table, *values in json.loads(line)[1]:
                if isinstance(row := _KINDS[table]._make(values), FileRecord):
                    records.pop(row.number, None)
                    records[row.number] = row
                else:
                    catalogue.put(row)
        for record in reversed(records.values()):  # An id may have passed on to a later one.
            is_stale = record.state == IN and catalogue.record(record.id)
            catalogue.put(record._replace(state=PRUNED) if is_stale else record)


def _take(catalogue: Catalogue, other: Catalogue) -> None:
    for fact in other.each(Fact):
        catalogue.note(fact.name, catalogue.fact(fact.name, fact.value))
    known = set(catalogue.column("SELECT id FROM log"))
    places = {one.place for one in other.each(Statement) if one.id not in known}
    lacks_some = bool(places) or not catalogue.first(SourceRecord, "1")
    (union := Union(other)).begin(catalogue, with_sources=lacks_some)
    photos = {record.photo for record in other.among(FileRecord, "number", places)}
    for record in other.among(FileRecord, "photo", photos):
        union.receive_one(catalogue, record)
    union.finish(catalogue)


def _facts(catalogue: Catalogue) -> list[Fact]:
    return catalogue.all(Fact, f"name = 'name' OR name LIKE '{REQUEST}%'")


def _rows(catalogue: Catalogue, mark: Mark, *others: Iterable[Record]) -> Iterator[Record]:
    spoken_of = "SELECT photo FROM places WHERE number IN (SELECT place FROM log WHERE rowid > ?)"
    yield from itertools.chain(*others)
    yield from catalogue.each(FileRecord, f"photo IN ({spoken_of})", mark[0])
    yield from catalogue.each(Statement, "rowid > ?", mark[0])
    yield from catalogue.each(Change, "number > ?", mark[1])


def _lines(rows: Iterable[Record]) -> Iterator[bytes]:
    for some in in_steps(rows, _ROWS_A_LINE):
        text = json.dumps([[TABLES[type(row)], *row] for row in some]).encode()
        yield b'["%s", %s]\n' % (xxhash.xxh3_64_hexdigest(text).encode(), text)


def _is_whole(line: bytes) -> bool:
    return line.endswith(b"]\n") and line[2:18] == xxhash.xxh3_64_hexdigest(line[21:-2]).encode()
