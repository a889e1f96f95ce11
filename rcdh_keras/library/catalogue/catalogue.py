"""A catalogue inside one transaction."""

import functools
import itertools
import json
import uuid
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from rcdh_keras.data.labelling.names import folded
from rcdh_keras.library.catalogue.database import restored
from rcdh_keras.library.catalogue.labels import Labels
from rcdh_keras.library.catalogue.records import (
    AGAIN,
    EARLIER,
    IN,
    IS_GONE,
    NO,
    OF_A_FILE,
    OF_A_LABEL,
    WITHDRAWN,
    YES,
    Due,
    Fact,
    FileRecord,
    Photo,
    Statement,
    listed,
)
from rcdh_keras.library.catalogue.tables import Tables
from rcdh_keras.search.entry import Entry, History, Id, forms_of
from rcdh_keras.search.notes import NO_CODE
from rcdh_keras.search.photo_places import is_upload

IS_IN, IS_OUT = f"state = {IN}", f"state != {IN}"
NAMES_AT = "names at"  # The revision in which a label last got another name or parents.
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

    def own_name(self) -> str:
        """It gets one when it first needs it."""
        self.note("name", name := self.fact("name") or uuid.uuid4().hex)
        return str(name)

    @functools.cached_property
    def next_revision(self) -> int:
        self.note("revision", revision := int(self.fact("revision", 0)) + 1)
        return revision

    def outrun(self, revision: int) -> None:
        """Go on after this revision, which an index has from before the catalogue was restored."""
        if revision >= self.fact("revision", 0):
            self.note("revision", revision)
            vars(self).pop("next_revision", None)
            self.make_due(self.changed_ids)

    def make_due(self, ids: Iterable[Id]) -> None:
        self._make_due(listed := list(ids))
        self.changed_ids.update(listed)

    @functools.cached_property
    def changed_ids(self) -> set[Id]:
        """Those that were made due in this transaction, other than by `store_new`."""
        return set()

    def _make_due(self, ids: list[Id]) -> None:
        if ids:
            self.insert_all(Due, zip(ids, itertools.repeat(self.next_revision)), "REPLACE")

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

    def verdicts(
        self, record: FileRecord, photo: Photo | None = None
    ) -> dict[str, tuple[str, str]]:
        """By the folded spelling, each label's spelling and verdict. The source's are `AGAIN`."""
        said = json.loads((photo or self.photo(record)).verdicts)
        pairs = [*((self.labels.origin(one), AGAIN) for one in listed(record.said)), *said.items()]
        return {folded(spelling): (spelling, verdict) for spelling, verdict in pairs}

    def shown(self, record: FileRecord, photo: Photo | None = None) -> Shown:
        """Of labels that were merged, one that is there counts."""
        if not (photo := photo or self.photo(record)).is_edited:
            return Shown(self.labels.names(listed(record.said)), [])
        pairs = self.verdicts(record, photo).values()
        labels = self.labels.names(one for one, verdict in pairs if verdict in (YES, AGAIN))
        absent = self.labels.names(one for one, verdict in pairs if verdict == NO)
        return Shown(labels, [name for name in absent if name not in labels])

    def latest(self, photo: int) -> dict[str, Statement]:
        """About each of its labels, by the folded spelling."""
        # Without the +, SQLite takes `number` for another type than `place`, and scans the log.
        places = "place IN (SELECT +number FROM places WHERE photo = ?)"
        ids = f"SELECT max(id) FROM log WHERE {places} AND kind = '{OF_A_LABEL}' GROUP BY label"
        rows = self.each(Statement, f"id IN ({ids}) ORDER BY id", photo)
        return {folded(one.label): one for one in rows}

    def fold(self, photo: int) -> None:
        """After statements about its labels have come."""
        said = {one.label: one.value for one in self.latest(photo).values()}
        row = Photo(
            photo, json.dumps({n: value for n, value in said.items() if value != WITHDRAWN})
        )
        if row != (self.get(Photo, photo) or Photo(photo)):
            self.put(row)
            self.make_due(self.column("SELECT id FROM places WHERE photo = ?", photo))

    def fold_names(self) -> None:
        """After statements about the labels' names have come."""
        self.make_due(record.id for record in self.concerned(self.labels.fold()))

    def concerned(self, spellings: Iterable[str]) -> list[FileRecord]:
        """At least the records of which one of these was said, by anyone."""
        where = "instr(said, ?1) OR photo IN (SELECT number FROM photos WHERE instr(verdicts, ?1))"
        found = (
            one for name in spellings for one in self.each(FileRecord, where, json.dumps(name))
        )
        return list({record.number: record for record in found}.values())

    def is_removed(self, record: FileRecord) -> bool:
        """By the log."""
        where = "place = ? AND kind = ? AND label = '' ORDER BY id DESC"
        last = self.first(Statement, where, record.number, OF_A_FILE)
        return bool(last and last.value == IS_GONE)

    def join(self, record: FileRecord, other: FileRecord) -> None:
        """Make one photo of two."""
        for one in self.all(FileRecord, "photo = ?", record.photo):
            self.store(one._replace(photo=other.photo))
        self.fold(record.photo)
        self.fold(other.photo)

    def entry(self, record: FileRecord, photo: Photo | None = None) -> Entry:
        """Without codes."""
        photo = photo or self.photo(record)
        labels, absent = self.shown(record, photo)
        entry = Entry(record.id, NO_CODE, labels, record.file)
        if photo.is_edited or record.name:
            said = tuple(self.labels.names(listed(record.said)))
            entry.history = History(said, tuple(absent), name=record.name)
        return entry

    def entries(self) -> Iterator[Entry]:
        """Of all records that are in the library."""
        photos = {photo.number: photo for photo in self.each(Photo)}
        for record in self.each(FileRecord, f"{IS_IN} ORDER BY number"):
            yield self.entry(record, photos.get(record.photo) or Photo(record.photo))
