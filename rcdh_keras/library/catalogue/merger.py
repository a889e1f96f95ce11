"""Takes another catalogue into this one, a step at a time."""

import itertools
import json
import re
from collections.abc import Mapping
from typing import NamedTuple

from rcdh_keras.errors import InputError
from rcdh_keras.library.catalogue.catalogue import IS_IN, Catalogue
from rcdh_keras.library.catalogue.disk import Disk
from rcdh_keras.library.catalogue.history import Undo
from rcdh_keras.library.catalogue.matching import HAS_ID, HAS_PICTURE
from rcdh_keras.library.catalogue.records import (
    EARLIER,
    IN,
    PRUNED,
    REMOVED,
    Change,
    FileRecord,
    Photo,
    listed,
)
from rcdh_keras.search.entry import Entry, Id
from rcdh_keras.search.photo_places import is_upload

_HAS_PATH = "EXISTS (SELECT 1 FROM places WHERE real = column3)"
_HAS_FILE = f"column2 != '' AND {HAS_PICTURE} OR column3 != '' AND {_HAS_PATH}"
Entries = dict[Id, Entry]


class Handed(NamedTuple):
    record: FileRecord
    photo: Photo
    codes: Entry | None


class Merger:
    """A photo that both have becomes one.

    For each label the later edit counts, and a removal in either stands.

    Args:
        name: Of the other one's index, for messages.
    """

    def __init__(self, other: Catalogue, name: str) -> None:
        self._other, self._name, self._disk = other, name, Disk()
        self._key = other.fact("name") and f"merged {other.fact('name')} {name}"
        self._revision = str(other.fact("revision", 0))
        self._shared = set(other.column("SELECT photo FROM places GROUP BY 1 HAVING count(*) > 1"))
        steps = (Undo(**json.loads(change.undo)) for change in other.each(Change))
        self._logged = {step[0] for undo in steps for step in undo.edits + undo.states}
        # From their numbers to ours, for the photos that are shared and the records in the log.
        self._photos: dict[int, int] = {}
        self._records: dict[int, int] = {}

    def is_merged(self, catalogue: Catalogue) -> bool:
        """A second time, an edit that was undone meanwhile could not be told from one of ours."""
        revision = self._key and catalogue.fact(self._key)
        if revision and revision != self._revision:
            raise InputError(
                f"{self._name} was merged into this index before, and has changed since. Merge "
                f"into a new index, or run `rcdh index ENCODER {self._name} --out INDEX`."
            )
        return bool(revision)

    def begin(self, catalogue: Catalogue, sources: Mapping[int, int]) -> None:
        """`sources` leads from their numbers to ours."""
        self._sources, self._first = sources, catalogue.next_number(FileRecord)

    def handed(self, records: list[FileRecord], codes: list[Entry | None]) -> list[Handed]:
        photos = self._other.photos_of(records)
        return [Handed(p, photos[p.photo], c) for p, c in zip(records, codes, strict=True)]

    def receive(self, catalogue: Catalogue, handed: list[Handed]) -> tuple[Entries, Entries]:
        """The entries that stay as they are, and for the others their codes."""
        ids, pictures, reals = (
            [getattr(one.record, name) for one in handed] for name in ("id", "picture", "real")
        )
        met = catalogue.rows_where([ids], HAS_ID) | catalogue.rows_where(
            [pictures, reals], _HAS_FILE
        )
        whole: Entries = {}
        codes: Entries = {}
        taken: set[Id] = set()

        def is_plain(at: int) -> bool:
            record, photo, entry = handed[at]
            if at in met or photo.edited or record.photo in self._shared or record.id in taken:
                return False
            if not entry or entry.history or record.state != IN or record.number in self._logged:
                return False
            return {*catalogue.labels.names(listed(record.said))} == {*entry.labels}

        for are_plain, run in itertools.groupby(range(len(handed)), is_plain):
            if are_plain:
                whole |= self._add(catalogue, [handed[at] for at in run])
                continue
            for one in map(handed.__getitem__, run):
                taken.add((record := self._receive(catalogue, one)).id)
                if one.codes and record.file == one.record.file and record.state != EARLIER:
                    codes.setdefault(record.id, one.codes)
        return whole, codes

    def finish(self, catalogue: Catalogue) -> None:
        """Their log follows ours. An index that began as a copy of another shares its start."""
        ours = {change.time: change.number for change in catalogue.each(Change)}
        changes, free = self._other.all(Change, "1 ORDER BY number"), catalogue.next_number(Change)
        fresh = itertools.count(free)
        numbers = {change.number: ours.get(change.time) or next(fresh) for change in changes}
        for change in (one for one in changes if one.time not in ours):
            undo = Undo(**json.loads(change.undo))
            for steps in (undo.edits, undo.states):
                steps[:] = [[self._records[n], *rest] for n, *rest in steps if n in self._records]
            what = re.sub(r"(?<=^Undid change )\d+", lambda n: str(numbers[int(n[0])]), change.what)
            facts = change.time, what, json.dumps(vars(undo)), change.by_a_person
            catalogue.put(Change(numbers[change.number], *facts, numbers.get(change.undone, 0)))
        if self._key:
            catalogue.note(self._key, self._revision)

    def _add(self, catalogue: Catalogue, handed: list[Handed]) -> Entries:
        numbered = zip(itertools.count(catalogue.next_number(FileRecord)), handed)
        catalogue.store_new([self._as_ours(one.record, number, number) for number, one in numbered])
        return {one.record.id: one.codes for one in handed if one.codes}

    def _as_ours(self, record: FileRecord, number: int, photo: int) -> FileRecord:
        return record._replace(
            number=number, photo=photo, source=self._sources.get(record.source, 0)
        )

    def _receive(self, catalogue: Catalogue, handed: Handed) -> FileRecord:
        theirs, photo = handed.record, self._photos.get(handed.record.photo)
        if (own := self._own(catalogue, theirs)) is None:
            number = catalogue.next_number(FileRecord)
            record = self._as_ours(theirs, number, photo or self._copy(catalogue, theirs) or number)
            record = self._with_room(catalogue, record) if record.state == IN else record
        else:
            record = self._as_one(own, self._as_ours(theirs, own.number, own.photo))
            if record.state == IN and own.state != IN:
                record = self._with_room(catalogue, record)
        catalogue.store(record)
        if photo and photo != record.photo:
            catalogue.join(record, record._replace(photo=photo))
            record = record._replace(photo=photo)
        if handed.photo.edited:
            catalogue.judge_by_both(record.photo, catalogue.photo(record), handed.photo)
        if theirs.photo in self._shared:
            self._photos[theirs.photo] = record.photo
        if theirs.number in self._logged:
            self._records[theirs.number] = record.number
        return record

    def _own(self, catalogue: Catalogue, theirs: FileRecord) -> FileRecord | None:
        if is_upload(theirs.id) or ":" not in theirs.stamp:  # Or of a vector, or of a program.
            return catalogue.record(theirs.id) or catalogue.former_record(theirs.id)
        for own in catalogue.each(
            FileRecord, "real = ? ORDER BY id != ?, state", theirs.real, theirs.id
        ):
            is_same = own.picture == theirs.picture or not (own.picture and theirs.picture)
            is_free = own.number < self._first or (own.id, own.state) == (theirs.id, theirs.state)
            if is_same and is_free and (own.state == EARLIER) == (theirs.state == EARLIER):
                return own
        return None

    @staticmethod
    def _as_one(own: FileRecord, theirs: FileRecord) -> FileRecord:
        """As if their source had been read after ours."""
        states = own.state, theirs.state
        record = theirs if theirs.state == IN else own
        if theirs.said == "[]":
            record = record._replace(said=own.said, source=own.source, tags=own.tags)
        return record._replace(id=own.id, state=REMOVED if REMOVED in states else min(states))

    @staticmethod
    def _copy(catalogue: Catalogue, theirs: FileRecord) -> int | None:
        """The photo of which it is a copy."""
        may_be_one = theirs.picture and not is_upload(theirs.id)
        original = catalogue.with_picture(theirs.picture) if may_be_one else None
        return original.photo if original else None

    def _with_room(self, catalogue: Catalogue, record: FileRecord) -> FileRecord:
        """Of two pictures at one path, the one that no longer lies there makes way."""
        where = f"real = ? AND picture NOT IN (?, '') AND {IS_IN}"
        for other in (
            catalogue.all(FileRecord, where, record.real, record.picture) if record.picture else ()
        ):
            if not self._disk.has_left(other):
                return record._replace(state=PRUNED)
            catalogue.store(other._replace(state=PRUNED))
        return record._replace(id=catalogue.free_id(record))
