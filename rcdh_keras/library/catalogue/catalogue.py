"""A catalogue inside one transaction."""

import functools
import itertools
import json
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from rcdh_keras.library.catalogue.database import restored
from rcdh_keras.library.catalogue.labels import Labels
from rcdh_keras.library.catalogue.records import (
    EARLIER,
    IN,
    NO,
    UNKNOWN,
    YES,
    Due,
    Fact,
    FileRecord,
    Photo,
    as_text,
    listed,
)
from rcdh_keras.library.catalogue.tables import Tables
from rcdh_keras.search.entry import Entry, History, Id, forms_of
from rcdh_keras.search.notes import NO_CODE
from rcdh_keras.search.photo_places import is_upload

IS_IN, IS_OUT = f"state = {IN}", f"state != {IN}"
IS_WAITING = f"waiting AND {IS_IN}"


class Shown(NamedTuple):
    """A record's labels after all that was said."""

    labels: list[str]
    absent: list[str]


class Catalogue(Tables):
    """Each change names the ids that it concerns as `Due`, and the index then follows."""

    @functools.cached_property
    def labels(self) -> Labels:
        return Labels(self)

    def fact(self, name: str, default: Any = "") -> Any:
        return (self.get(Fact, name) or Fact(name, default)).value

    def note(self, name: str, value: str | int) -> None:
        if self.get(Fact, name) != (name, value):
            self.put_all(Fact, [Fact(name, value)])

    @functools.cached_property
    def _next_revision(self) -> int:
        self.note("revision", revision := int(self.fact("revision", 0)) + 1)
        return revision

    def make_due(self, ids: Iterable[Id]) -> None:
        self._make_due(listed := list(ids))
        self.changed_ids.update(listed)

    @functools.cached_property
    def changed_ids(self) -> set[Id]:
        """Those that were made due in this transaction, other than by `store_new`."""
        return set()

    def _make_due(self, ids: list[Id]) -> None:
        if ids:
            self.insert_all(Due, zip(ids, itertools.repeat(self._next_revision)), "REPLACE")

    def record(self, id: Id) -> FileRecord | None:
        """The one that is in the library under this id."""
        return self.first(FileRecord, f"id = ? AND {IS_IN}", id)

    def former_record(self, id: Id) -> FileRecord | None:
        """One that was removed or pruned under this id."""
        where = f"id = ? AND {IS_OUT} AND state != {EARLIER} ORDER BY state, number DESC"
        return self.first(FileRecord, where, id)

    def find(self, id: Id) -> FileRecord | None:
        """As `record`, for an id that may be given as text where the library has whole numbers."""
        return next(filter(None, map(self.record, forms_of(str(id)))), None)

    def with_picture(self, picture: str) -> FileRecord | None:
        """The record of which such a file is a copy. Never an upload, whose labels are its own."""
        same = self.each(FileRecord, "picture = ? ORDER BY state", picture)
        return next((record for record in same if not is_upload(record.id)), None)

    def numbered(self, column: str) -> Iterator[tuple[int, Any]]:
        """One value of each record that is in the library, quickly and so unverified."""
        rows = self._connection.execute(
            f"SELECT number, {column} FROM places NOT INDEXED WHERE {IS_IN}"
        )
        return ((number, restored(value)) for number, value in rows)

    def count(self, where: str = IS_IN) -> int:
        return int(self.column(f"SELECT count(*) FROM places WHERE {where}")[0])

    def new_record(self, id: Id) -> FileRecord:
        """Of a new photo. It is not stored yet."""
        return FileRecord(number := self.next_number(FileRecord), number, id)

    def store(self, record: FileRecord) -> FileRecord:
        before = self.get(FileRecord, record.number)
        self.put(record)
        self.make_due({record.id, before.id} if before else [record.id])
        return record

    def store_new(self, records: list[FileRecord]) -> None:
        """`store`, for many whose numbers are new."""
        self.before |= dict.fromkeys((FileRecord, record.number) for record in records)
        self.insert_all(FileRecord, records, "FAIL")
        self._make_due([record.id for record in records])

    def free_id(self, record: FileRecord) -> Id:
        """Its id, with folders before it if another record has that."""
        id, folders = str(record.id), record.path.replace("\\", "/").split("/")[:-1]
        folders = folders[: max(len(folders) - id.count("/"), 0)]
        while (other := self.record(id)) and other.number != record.number:
            id = f"{folders.pop() if folders else '_'}/{id}"
        return record.id if id == str(record.id) else id

    def photo(self, record: FileRecord) -> Photo:
        return self.get(Photo, record.photo) or Photo(record.photo)

    def photos_of(self, records: Iterable[FileRecord]) -> dict[int, Photo]:
        """By their numbers."""
        photos = {record.photo: Photo(record.photo) for record in records}
        return photos | {photo.number: photo for photo in self.among(Photo, "number", photos)}

    def verdicts(self, photo: Photo) -> dict[str, str]:
        if not photo.edited:
            return {}
        return {self.labels.name(name): said for name, said in json.loads(photo.verdicts).items()}

    def judge(self, number: int, verdicts: Mapping[str, str], edited: int) -> None:
        self.put(Photo(number, edited, json.dumps(verdicts)))
        self.make_due(self.column("SELECT id FROM places WHERE photo = ?", number))

    def judge_by_both(self, number: int, one: Photo, other: Photo) -> None:
        """Where their verdicts differ, the later edit counts."""
        first, last = sorted((one, other), key=lambda photo: photo.edited)
        if last.edited:
            self.judge(number, self.verdicts(first) | self.verdicts(last), last.edited)

    def join(self, record: FileRecord, other: FileRecord) -> None:
        """Make one photo of two."""
        for one in self.all(FileRecord, "photo = ?", record.photo):
            self.store(one._replace(photo=other.photo))
        self.judge_by_both(other.photo, self.photo(record), self.photo(other))

    def shown(self, record: FileRecord, photo: Photo | None = None) -> Shown:
        verdicts = self.verdicts(photo or self.photo(record))
        said = [n for n in self.labels.names(listed(record.said)) if verdicts.get(n, YES) == YES]
        added = [name for name in verdicts if verdicts[name] == YES and name not in said]
        return Shown(said + added, [name for name in verdicts if verdicts[name] == NO])

    def entry(self, record: FileRecord, photo: Photo | None = None) -> Entry:
        """Without codes."""
        photo = photo or self.photo(record)
        labels, absent = self.shown(record, photo)
        entry = Entry(record.id, NO_CODE, labels, record.file)
        if photo.edited or record.name or record.replaced:
            said, replaced = (self.labels.names(listed(x)) for x in (record.said, record.replaced))
            way_back = tuple(replaced) if record.replaced else None
            entry.history = History(tuple(said), tuple(absent), photo.edited, record.name, way_back)
        return entry

    def entries(self) -> Iterator[Entry]:
        """Of all records that are in the library."""
        photos = {photo.number: photo for photo in self.each(Photo)}
        for record in self.each(FileRecord, f"{IS_IN} ORDER BY number"):
            yield self.entry(record, photos.get(record.photo) or Photo(record.photo))

    def as_said(self, record: FileRecord, entry: Entry) -> tuple[FileRecord, dict[str, str]]:
        """The reverse of `entry`: the record and the verdicts that give these labels."""
        history = entry.history or History(tuple(entry.labels))
        said, labels, absent = (
            list(map(self.labels.learn, names))
            for names in (history.source, entry.labels, history.absent)
        )
        verdicts = {name: UNKNOWN for name in said if name not in labels}
        verdicts |= {name: NO for name in absent if name not in labels}
        verdicts |= {name: YES for name in labels if name not in said}
        if set(said) != set(self.labels.names(listed(record.said))):
            record = record._replace(said=as_text(history.source))
        replaced = "" if history.replaced is None else as_text(history.replaced)
        tags = entry.prediction.tags if entry.prediction else record.tags
        return record._replace(name=history.name, replaced=replaced, tags=tags), verdicts
