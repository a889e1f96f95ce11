"""The union of two catalogues. Moving, catching up, merging and restoring are all this."""

import itertools
from typing import NamedTuple

from rcdh_keras.library.catalogue import sources
from rcdh_keras.library.catalogue.catalogue import IS_IN, Catalogue
from rcdh_keras.library.catalogue.disk import Disk, Fingerprint
from rcdh_keras.library.catalogue.matching import HAS_ID, HAS_PICTURE
from rcdh_keras.library.catalogue.records import (
    EARLIER,
    IN,
    PRUNED,
    REMOVED,
    Change,
    FileRecord,
    Label,
    Statement,
    listed,
)
from rcdh_keras.search.entry import Entry, Id
from rcdh_keras.search.photo_places import is_upload

_HAS_PATH = "EXISTS (SELECT 1 FROM places WHERE real = column3)"
_HAS_FILE = f"column2 != '' AND {HAS_PICTURE} OR column3 != '' AND {_HAS_PATH}"
_OF_THE_FILE = "real", "link", "stamp", "seen", *Fingerprint._fields
Entries = dict[Id, Entry]


class Handed(NamedTuple):
    record: FileRecord
    codes: Entry | None = None


class Union:
    """Takes `other` into a catalogue, in steps. A step that is taken again changes nothing.

    Each of its records is found or added, and then gets the statements that it lacks.

    Args:
        by_id: Whether the photos are known by their ids alone, as those of vectors are.
    """

    def __init__(self, other: Catalogue, by_id: bool = False) -> None:
        self._other, self._by_id, self._disk = other, by_id, Disk()
        self._shared = set(other.column("SELECT photo FROM places GROUP BY 1 HAVING count(*) > 1"))
        self._photos: dict[int, int] = {}  # From their number of a shared one to a record of ours.

    def begin(self, catalogue: Catalogue, with_sources: bool = True) -> None:
        """The labels with their names, and the sources."""
        for row in self._other.each(Label, "1 ORDER BY rowid"):
            catalogue.labels.learn(row.spelling, row.first_name, listed(row.path))
        self._take(catalogue, self._other.all(Statement, "place = 0"), 0)
        catalogue.fold_names()
        known = sources.origins(self._other) if with_sources else {}
        self._sources = {
            one.number: sources.remember(catalogue, origin, one.tags)[0].number
            for one, origin in known.items()
        }
        self._first = catalogue.next_number(FileRecord)

    def receive(self, catalogue: Catalogue, handed: list[Handed]) -> tuple[Entries, Entries]:
        """The entries that stay as they are, and for the others their codes."""
        numbers, ids, pictures, reals = (
            [getattr(one.record, name) for one in handed]
            for name in ("number", "id", "picture", "real")
        )
        met = catalogue.rows_where([ids], HAS_ID)
        met |= catalogue.rows_where([pictures, reals], _HAS_FILE)
        spoken_of = {one.place for one in self._other.among(Statement, "place", numbers)}
        whole: Entries = {}
        codes: Entries = {}
        taken: set[Id] = set()

        def is_plain(at: int) -> bool:
            record, entry = handed[at]
            if at in met or record.photo in self._shared or record.id in taken:
                return False
            if not entry or entry.history or record.state != IN or record.number in spoken_of:
                return False
            return {*catalogue.labels.names(listed(record.said))} == {*entry.labels}

        for are_plain, run in itertools.groupby(range(len(handed)), is_plain):
            if are_plain:
                whole |= self._add(catalogue, [handed[at] for at in run])
                continue
            for one in map(handed.__getitem__, run):
                taken.add((record := self.receive_one(catalogue, one.record)).id)
                if one.codes and record.file == one.record.file and record.state != EARLIER:
                    codes.setdefault(record.id, one.codes)
        return whole, codes

    def receive_one(self, catalogue: Catalogue, theirs: FileRecord) -> FileRecord:
        """Returns ours."""
        said = self._other.all(Statement, "place = ?", theirs.number)
        sibling = catalogue.get(FileRecord, self._photos.get(theirs.photo, 0))
        if (own := self._own(catalogue, theirs, said)) is None:
            number, original = catalogue.next_number(FileRecord), self._original(catalogue, theirs)
            record = self._as_ours(theirs, number, original.photo if original else number)
        else:
            record = self._as_one(catalogue, own, self._as_ours(theirs, own.number, own.photo))
        self._take(catalogue, said, record.number)
        if record.state != EARLIER and catalogue.is_removed(record) != (record.state == REMOVED):
            record = record._replace(state=IN if record.state == REMOVED else REMOVED)
        if record != own:
            catalogue.store(self._with_room(catalogue, record) if record.state == IN else record)
        if sibling and sibling.photo != record.photo:
            catalogue.join(record, sibling)
        elif said:
            catalogue.fold(record.photo)
        if theirs.photo in self._shared:
            self._photos[theirs.photo] = record.number
        return catalogue.get(FileRecord, record.number) or record

    def finish(self, catalogue: Catalogue) -> None:
        """Their changes are listed after ours."""
        for change in self._other.each(Change, "1 ORDER BY number"):
            if not catalogue.first(Change, "id = ?", change.id):
                catalogue.put(change._replace(number=catalogue.next_number(Change)))

    def _own(
        self, catalogue: Catalogue, theirs: FileRecord, said: list[Statement]
    ) -> FileRecord | None:
        """Ours that is the same file."""
        if self._by_id or is_upload(theirs.id) or ":" not in theirs.stamp:  # Or of a program.
            return catalogue.record(theirs.id) or catalogue.former_record(theirs.id)
        versions = self._other.column("SELECT picture FROM places WHERE photo = ?", theirs.photo)
        where = "real = ? ORDER BY id != ?, state"
        for own in catalogue.all(FileRecord, where, theirs.real, theirs.id):
            pictures = catalogue.column("SELECT picture FROM places WHERE photo = ?", own.photo)
            is_same = own.picture == theirs.picture or not (own.picture and theirs.picture)
            is_same |= theirs.state != EARLIER and bool({*versions} & {*pictures})
            is_free = own.number < self._first or (own.id, own.state) == (theirs.id, theirs.state)
            if is_same and is_free and (own.state == EARLIER) == (theirs.state == EARLIER):
                return own
        return None if theirs.state == EARLIER else self._moved(catalogue, theirs, said)

    def _moved(
        self, catalogue: Catalogue, theirs: FileRecord, said: list[Statement]
    ) -> FileRecord | None:
        """One of the two has seen the file move, and the other has not yet."""
        places = [one.place for one in catalogue.among(Statement, "id", (one.id for one in said))]
        where = f"picture = ? AND picture != '' AND state != {EARLIER} AND number < ?"
        same, has_left = f"real = ? AND picture = ? AND state != {EARLIER}", self._disk.has_left
        for own in [
            *catalogue.among(FileRecord, "number", places),
            *catalogue.all(FileRecord, where, theirs.picture, self._first),
        ]:
            is_another = self._other.first(FileRecord, same, own.real, own.picture)
            has_moved = own.number in places or has_left(own) != has_left(theirs)
            if has_moved and not is_another and not is_upload(own.id):
                return own
        return None

    def _as_one(self, catalogue: Catalogue, own: FileRecord, theirs: FileRecord) -> FileRecord:
        record, disk = own, self._disk
        is_a_file = ":" in own.stamp and ":" in theirs.stamp
        differs = (own.real, own.picture) != (theirs.real, theirs.picture)
        if is_a_file and differs and not is_upload(own.id) and not disk.has_left(theirs):
            if own.picture not in ("", theirs.picture):
                catalogue.put(own._replace(number=catalogue.next_number(FileRecord), state=EARLIER))
            if disk.has_left(own) or not own.picture:
                record = own._replace(**{name: getattr(theirs, name) for name in _OF_THE_FILE})
                record = record._replace(id=own.id if own.real == theirs.real else theirs.id)
        elif not is_a_file and not self._by_id and theirs.state == IN and not is_upload(own.id):
            record = own._replace(**{name: getattr(theirs, name) for name in _OF_THE_FILE})
        if _when_heard(theirs) > _when_heard(own):
            names = "said", "heard", "unsure", "tags"
            record = record._replace(**{name: getattr(theirs, name) for name in names})
            record = record._replace(source=theirs.source or own.source)
        is_there = theirs.state == IN and not (is_a_file and disk.has_left(theirs))
        is_back = own.state == PRUNED and is_there
        return record._replace(
            state=IN if is_back else own.state, written=own.written or theirs.written
        )

    @staticmethod
    def _take(catalogue: Catalogue, said: list[Statement], place: int) -> None:
        for one in said:
            if not catalogue.get(Statement, one.id):
                catalogue.put(one._replace(place=place))
                if one.label:
                    catalogue.labels.learn(one.label)

    def _add(self, catalogue: Catalogue, handed: list[Handed]) -> Entries:
        numbered = zip(itertools.count(catalogue.next_number(FileRecord)), handed)
        catalogue.store_new([self._as_ours(one.record, number, number) for number, one in numbered])
        return {one.record.id: one.codes for one in handed if one.codes}

    def _as_ours(self, record: FileRecord, number: int, photo: int) -> FileRecord:
        source = self._sources.get(record.source, 0)
        return record._replace(number=number, photo=photo, source=source)

    @staticmethod
    def _original(catalogue: Catalogue, theirs: FileRecord) -> FileRecord | None:
        """Of which it is a copy."""
        may_be_one = theirs.picture and not is_upload(theirs.id)
        return catalogue.with_picture(theirs.picture) if may_be_one else None

    def _with_room(self, catalogue: Catalogue, record: FileRecord) -> FileRecord:
        """Of two pictures at one path, the one that no longer lies there makes way."""
        where = f"real = ? AND picture NOT IN (?, '') AND {IS_IN} AND number != {record.number}"
        rivals = catalogue.all(FileRecord, where, record.real, record.picture)
        for other in rivals if record.picture else ():
            if not self._disk.has_left(other):
                return record._replace(state=PRUNED)
            catalogue.store(other._replace(state=PRUNED))
        return record._replace(id=catalogue.free_id(record))


def _when_heard(record: FileRecord) -> tuple[int, bool, str]:
    """Its source's labels. All libraries break a tie alike."""
    return record.heard, record.said != "[]", record.said
