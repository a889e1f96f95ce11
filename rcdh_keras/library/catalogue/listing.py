"""Lists the files of a source in bounded memory."""

import collections
import functools
import itertools
import os
import pickle
import sqlite3
import tempfile
import weakref
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from rcdh_keras.data.collection import Collection
from rcdh_keras.library.catalogue.database import restored, stored
from rcdh_keras.library.catalogue.disk import Disk, Fingerprint
from rcdh_keras.library.catalogue.records import EARLIER, FileRecord
from rcdh_keras.library.catalogue.tables import in_steps

T = TypeVar("T", bound=tuple[Any, ...])
_BYTES_IN_MEMORY, _VALUES_A_STATEMENT = 2**20, 500
_FILES_A_PAGE = 2**13


# Lists and sets that move to the temporary folder as they grow, so that memory stays bounded.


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


# The files that a source lists, each once. They wait on disk, however many there are.


class Listed(NamedTuple):
    row: int  # In its `Collection`.
    id: str
    path: str
    real: str
    stamp: str  # Empty if there is no such file.
    seen: str
    labels: tuple[str, ...]
    is_stated: bool  # These two are as in a `Collection`.
    is_unknown: bool
    fingerprint: Fingerprint | None = None  # If it need not be read again.


class Page(NamedTuple):
    files: Packed
    reals: list[str]
    labels: set[str]  # That its files have.


def pages_of(photos: Collection) -> Iterator[Page]:
    for files in in_steps(_listed(photos, Disk()), _FILES_A_PAGE):
        labels = {name for file in files for name in file.labels}
        yield Page(packed(files), [file.real for file in files], labels)


class Listing:
    """A file that is also listed through a link to its folder counts once, with all its labels.

    Attributes:
        files: Without those repeats.
        labels: Those that any file has.
        ends: The first and the last real path, as they sort.
    """

    def __init__(self, pages: Iterable[Page], of_vectors: bool) -> None:
        self.of_vectors, self.files, self.reals = of_vectors, Spool(Listed), TextSet()
        self.labels: set[str] = set()
        self.ends: list[str] = []
        self._ids_of: dict[str, set[str]] = {}
        for page in pages:
            self.files.add(page.files)
            self.reals.add(page.reals)
            self.labels |= page.labels
            self.ends = [end(self.ends + page.reals) for end in (min, max)]
        if not of_vectors and (repeated := self.reals.repeated()):
            self.files = self._without_repeats(repeated)

    @functools.cached_property
    def stamps(self) -> TextSet:
        return TextSet(file.stamp for file in self.files)

    def standing(self, file: Listed, records: Iterable[FileRecord]) -> list[FileRecord]:
        """Of the records at a file's path, those that may be its own, the likeliest first."""
        others = self._ids_of.get(file.real, ())
        own = (p for p in records if p.state != EARLIER and (p.id == file.id or p.id not in others))
        return sorted(own, key=lambda record: (record.state, record.id != file.id, -record.number))

    def _without_repeats(self, reals: set[str]) -> Spool[Listed]:
        groups: dict[str, list[Listed]] = collections.defaultdict(list)
        for file in self.files:
            if file.real in reals:
                groups[file.real].append(file)
        due = {(one.path, one.id): one for group in groups.values() for one in self._joined(group)}
        kept = Spool(Listed)
        for chunk in self.files.chunks():
            files = (due.pop((f.path, f.id), None) if f.real in reals else f for f in chunk)
            kept.add(packed(list(filter(None, files))))
        return kept

    def _joined(self, group: list[Listed]) -> Iterable[Listed]:
        """One file for each id, since a program may give one path under several."""
        first, by_id = min(group, key=lambda file: file.path != file.real), dict[str, Listed]()
        for file in [first, *group]:
            one = by_id.setdefault(file.id if file.path == first.path else first.id, file)
            by_id[one.id] = one._replace(
                labels=tuple(dict.fromkeys(one.labels + file.labels)),
                is_stated=one.is_stated or file.is_stated,
                is_unknown=one.is_unknown and file.is_unknown,
            )
        if len(by_id) > 1:
            self._ids_of[first.real] = set(by_id)
        return by_id.values()


def _listed(photos: Collection, disk: Disk) -> Iterator[Listed]:
    vectors = photos.vectors.stamps() if photos.vectors is not None else None
    rows = zip(photos.ids, photos.paths, _labels(photos), strict=True)
    for row, (id, path, labels) in enumerate(rows):
        if not path.startswith(os.sep) or f"{os.sep}." in path or 2 * os.sep in path:
            path = os.path.abspath(path)
        stamp, seen = disk.stamps(path) if vectors is None else (next(vectors), "")
        said = id not in photos.unstated, id in photos.unknown
        yield Listed(row, id, path, disk.real(path), stamp, seen, labels, *said)


def _labels(photos: Collection) -> Iterator[tuple[str, ...]]:
    (labels := photos.sparse_labels).sort_indices()
    names = np.array(photos.label_names, object)
    for first in range(0, len(photos), _FILES_A_PAGE):
        ends = labels.indptr[first : first + _FILES_A_PAGE + 1]
        own, cuts = names[labels.indices[ends[0] : ends[-1]]].tolist(), (ends - ends[0]).tolist()
        yield from (tuple(own[start:end]) for start, end in itertools.pairwise(cuts))
