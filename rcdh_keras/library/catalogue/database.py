"""The SQLite file. SQLite does not notice a changed byte, so each row has a checksum."""

import contextlib
import errno
import itertools
import sqlite3
import threading
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import xxhash

from rcdh_keras import storage
from rcdh_keras.errors import InputError, UnavailableError, require_version
from rcdh_keras.library.catalogue.records import IN, IS_GONE, OF_A_FILE, TABLES, Record

FORMAT_VERSION = 2
_SECONDS_OF_PATIENCE = 120
_KILOBYTES_CACHED = 32_000  # A transaction that changes more waits for the disk several times.
_INDEXES = f"""
    CREATE UNIQUE INDEX ids ON places (id) WHERE state = {IN};
    CREATE INDEX former_ids ON places (id) WHERE state != {IN};
    CREATE INDEX paths ON places (real);
    CREATE INDEX pictures ON places (picture, state);
    CREATE INDEX copies ON places (photo);
    CREATE INDEX unread ON places (stamp) WHERE picture = '';
    CREATE INDEX waiting ON places (number) WHERE waiting AND state = {IN};
    CREATE INDEX said_of ON log (place, kind, label, id);
    CREATE INDEX said_with ON log (change);
    CREATE INDEX removals ON log (change) WHERE kind = '{OF_A_FILE}' AND value = '{IS_GONE}';
    CREATE UNIQUE INDEX change_ids ON changes (id);
    CREATE INDEX undoings ON changes (undoes);
    CREATE INDEX spellings ON labels (key);
    CREATE INDEX names ON labels (name);
    CREATE INDEX leaves ON labels (leaf) WHERE leaf != ''
"""
_PAGES_A_STEP, _MOST_TRIES = 2048, 20
_SYSTEM_ERRORS = {
    sqlite3.SQLITE_FULL: errno.ENOSPC,
    sqlite3.SQLITE_READONLY: errno.EROFS,
    sqlite3.SQLITE_PERM: errno.EACCES,
    sqlite3.SQLITE_CANTOPEN: errno.EACCES,
    sqlite3.SQLITE_IOERR: errno.EIO,
}


class DamagedCatalogueError(InputError):
    def __init__(self, file: Path | None, cause: object) -> None:
        self.fault = f"{file} is damaged ({str(cause)[:100]})."
        super().__init__(
            f"{self.fault} Run `rcdh update` on the index to restore it from its copy."
        )


class Database:
    """Without a file, it lies in memory."""

    def __init__(self, file: Path | None) -> None:
        self.file, self._lock = file, threading.RLock()
        self._in_memory = None if file else _connect(":memory:")
        if self._in_memory:
            make_tables(self._in_memory)

    def exists(self) -> bool:
        return self.file is None or self.file.exists()

    def create(self) -> None:
        if self.file:
            Database(None).copy_to(self.file)

    @contextlib.contextmanager
    def transaction(self, writing: bool = False) -> Iterator[sqlite3.Connection]:
        with self._connected() as connection:
            connection.execute("BEGIN IMMEDIATE" if writing else "BEGIN")
            try:
                yield connection
                connection.commit()
            finally:
                connection.rollback()

    def verify(self) -> None:
        """Every page and every row."""
        with self.transaction() as connection:
            (verdict,) = connection.execute("PRAGMA integrity_check(1)").fetchone()
            if verdict != "ok":
                raise sqlite3.DatabaseError(verdict)
            tables = connection.execute("SELECT name FROM sqlite_master WHERE type = 'table'")
            for (table,) in tables.fetchall():
                for row in connection.execute(f'SELECT * FROM "{table}"'):
                    values_of(row)

    def is_whole(self) -> bool:
        try:
            self.verify()
        except DamagedCatalogueError:
            return False
        return True

    def copy_to(self, file: Path, is_checked: bool = False) -> None:
        """Whole or not at all. It goes in steps, and begins again after another's write."""
        copied = itertools.count(0, _PAGES_A_STEP)

        def give_up(_status: int, _left: int, pages: int) -> None:
            if next(copied) > _MOST_TRIES * max(pages, _PAGES_A_STEP):
                raise TimeoutError("It is being written to all the time.")

        with storage.replacing(file) as partial:
            with self._connected() as connection, contextlib.closing(_connect(partial)) as copy:
                copy.execute("PRAGMA journal_mode = OFF")
                connection.backup(copy, pages=_PAGES_A_STEP, progress=give_up)
            if is_checked:
                Database(partial).verify()

    def in_memory(self) -> "Database":
        """A copy, or an empty one if there is no file yet."""
        copy = Database(None)
        if self.exists():
            with self._connected() as connection, copy._connected() as target:
                connection.backup(target)
        return copy

    @contextlib.contextmanager
    def _connected(self) -> Iterator[sqlite3.Connection]:
        try:
            if self._in_memory or not self.file:
                with self._lock:
                    yield self._in_memory  # type: ignore[misc]
                return
            if not self.file.exists():
                raise sqlite3.DatabaseError("it is missing")
            with contextlib.closing(_connect(self.file)) as connection:
                connection.execute("PRAGMA synchronous = EXTRA")
                connection.execute(f"PRAGMA cache_size = -{_KILOBYTES_CACHED}")
                (version,) = connection.execute("PRAGMA user_version").fetchone()
                (again,) = connection.execute("PRAGMA application_id").fetchone()
                if version != again or not version:
                    raise sqlite3.DatabaseError("it has no version")
                require_version(self.file, version, FORMAT_VERSION)
                yield connection
        except (sqlite3.ProgrammingError, sqlite3.InterfaceError):
            raise
        except (sqlite3.DatabaseError, UnicodeDecodeError) as error:
            raise self._explained(error) from error

    def _explained(self, error: Exception) -> Exception:
        code = getattr(error, "sqlite_errorcode", 0) & 0xFF
        if code in _SYSTEM_ERRORS:
            return OSError(_SYSTEM_ERRORS[code], str(error), str(self.file))
        if code in (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED):
            return UnavailableError(f"Another program holds {self.file}. Close it, and try again.")
        return DamagedCatalogueError(self.file, error)


def columns_of(kind: type[Record]) -> str:
    return ", ".join([*kind._fields, "checksum"])


def row_of(record: Sequence[Any]) -> list[Any]:
    values = [int(value) if type(value) is bool else value for value in record]
    return [*map(stored, values), _checksum(values)]


def rows_of(records: Sequence[tuple[Any, ...]]) -> list[Any]:
    """`row_of` each, end to end. Plain texts and numbers need no look at each value."""
    form, values = "%s\x1f" * len(records[0]), list[Any]()
    texts = [form % record for record in records]
    if not (whole := "".join(texts)).isascii() or "True" in whole or "False" in whole:
        return [value for record in records for value in row_of(record)]
    for record, text in zip(records, texts, strict=True):
        values += record
        values.append(xxhash.xxh32_intdigest(text.encode()))
    return values


def stored(value: Any) -> Any:
    """SQLite takes no text with the stand-ins that Python has for a file name's odd bytes."""
    if isinstance(value, str) and not value.isascii():
        try:
            value.encode()
        except UnicodeEncodeError:
            return value.encode("utf-8", "surrogatepass")
    return value


def restored(value: Any) -> Any:
    return value.decode("utf-8", "surrogatepass") if type(value) is bytes else value


def values_of(row: Sequence[Any]) -> Sequence[Any]:
    if _checksum(values := row[:-1]) == row[-1]:
        return values
    if _checksum(values := list(map(restored, values))) != row[-1]:
        raise sqlite3.DatabaseError("wrong checksum")
    return values


def _checksum(values: Sequence[Any]) -> int:
    text = "%s\x1f" * len(values) % tuple(values)
    return xxhash.xxh32_intdigest(text.encode("utf-8", "surrogatepass"))


def _connect(file: Path | str) -> sqlite3.Connection:
    return sqlite3.connect(
        file, _SECONDS_OF_PATIENCE, isolation_level=None, check_same_thread=False
    )


def make_tables(connection: sqlite3.Connection) -> None:
    for kind, table in TABLES.items():
        key, *others = kind._fields
        key += " INTEGER" if key == "number" else ""
        connection.execute(
            f"CREATE TABLE {table} ({key} PRIMARY KEY, {', '.join(others)}, checksum)"
        )
    for index in _INDEXES.split(";"):  # `executescript` would end a transaction.
        connection.execute(index)
    # Twice, to tell a later version from damage.
    for name in ("user_version", "application_id"):
        connection.execute(f"PRAGMA {name} = {FORMAT_VERSION}")
