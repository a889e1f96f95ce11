"""Takes into the catalogue what only the index knows.

That is all of an earlier release's index, what a program or another machine has written to it, and
what has happened since the copy from which a catalogue was restored.
"""

import os
from collections.abc import Iterable, Sequence

from rcdh_keras.library import syncing
from rcdh_keras.library.catalogue.catalogue import IS_IN, IS_OUT, Catalogue
from rcdh_keras.library.catalogue.disk import Disk
from rcdh_keras.library.catalogue.records import (
    IN,
    PRUNED,
    REMOVED,
    Due,
    FileRecord,
    Label,
    SourceRecord,
    as_text,
)
from rcdh_keras.library.catalogue.tables import in_steps
from rcdh_keras.library.query.lookup import find_entry
from rcdh_keras.library.syncing import say_the_same
from rcdh_keras.search import notes
from rcdh_keras.search.entry import Entry, Id, PhotoFile
from rcdh_keras.search.interface import LAST_WRITER, Index

_ENTRIES_A_STEP, _MOST_TAKEN_UNASKED = 10_000, 100_000
Wanted = Sequence[Id | PhotoFile]


def keep_up(catalogue: Catalogue, index: Index, ids: Wanted | None = None) -> None:
    """It takes only `ids` of an index that is large, of codes alone, or of several machines."""
    if syncing.is_in_step(catalogue, index):
        return
    is_shared = not index.own_folder and syncing.of_other_catalogues(catalogue, index) != "[]"
    most = 0 if index.encoder is None or is_shared else _MOST_TAKEN_UNASKED
    if ids is not None and len(index) > most:
        _Intake(catalogue, index).take_some(ids)
    else:
        _Intake(catalogue, index).take_all()


def realign(catalogue: Catalogue, index: Index) -> None:
    """For an index that has lost something. It is believed only where it knows more."""
    if not syncing.is_in_step(catalogue, index):
        _Intake(catalogue, index, is_damaged=True).take_all()
    catalogue.make_due({*catalogue.column("SELECT id FROM places"), *index.browse(0, len(index))})


class _Intake:
    def __init__(self, catalogue: Catalogue, index: Index, is_damaged: bool = False) -> None:
        self._catalogue, self._index, self._disk = catalogue, index, Disk()
        mark, revision = syncing.followed(catalogue, index), catalogue.fact("revision", 0)
        self._is_behind = is_damaged or (mark is not None and mark < catalogue.fact("floor", 0))
        self._is_ahead = mark is not None and not self._is_behind
        self._is_unsure = notes.KNOWS_SOURCES not in index.notes
        others = syncing.of_other_catalogues(catalogue, index)
        self._is_restored = (mark or 0) > revision
        is_news = others != catalogue.fact("others") or catalogue.fact("partial")
        self._is_of_a_catalogue = self._is_restored or is_news
        self._due = {due.id for due in catalogue.each(Due, "revision > ?", mark or 0)}
        catalogue.note("others", others)
        catalogue.note("revision", max(mark or 0, revision))
        if self._is_of_a_catalogue and not self._is_behind:
            self._take_names(is_all=self._is_ahead)
        elif self._is_restored:
            self._take_names(is_all=notes.RENAMED in index.notes)

    def take_all(self) -> None:
        catalogue, seen = self._catalogue, set[Id]()
        for entries in in_steps(self._index.entries(), _ENTRIES_A_STEP):
            self._take_entries(entries)
            seen.update(entry.id for entry in entries)
        for removal in notes.removals(self._index.notes):
            if removal.entry.id not in self._due:
                self._take_removal(removal, removal.entry.id in seen)
        held = catalogue.column(f"SELECT id FROM places WHERE {IS_IN} AND NOT waiting")
        missing = [id for id in held if id not in seen and id not in self._due]
        if self._is_ahead and seen:
            for record in catalogue.among(FileRecord, "id", missing, IS_IN):
                catalogue.store(record._replace(state=PRUNED))
        elif not self._is_ahead:
            missing += catalogue.column(f"SELECT id FROM places WHERE {IS_OUT}")
        catalogue.make_due([*missing, *self._due])
        catalogue.note("partial", False)
        catalogue.note("was complete", True)
        for source in catalogue.all(SourceRecord, "snapshot != ''"):
            catalogue.put(source._replace(snapshot=""))

    def take_some(self, wanted: Wanted) -> None:
        catalogue, files = self._catalogue, [one for one in wanted if isinstance(one, PhotoFile)]
        ids = [one for one in wanted if not isinstance(one, PhotoFile)]
        ids += [entry.id for entry in self._index.with_files(files)]
        for parts in (file.path.split(os.sep) for file in files):  # Each id that it may get.
            ids += ["/".join(parts[start:]) for start in range(len(parts))]
        found = {str(id): find_entry(self._index, str(id)) for id in ids}
        self._take_entries(filter(None, found.values()))
        for removal in (notes.removal_of(self._index.notes, id) for id in found if not found[id]):
            if removal and removal.entry.id not in self._due:
                self._take_removal(removal, has_a_successor=False)
        for record in filter(None, (catalogue.find(id) for id in found if not found[id])):
            if self._is_ahead and not record.waiting and record.id not in self._due:
                catalogue.store(record._replace(state=PRUNED))
        catalogue.note("partial", True)

    def _take_entries(self, entries: Iterable[Entry]) -> None:
        catalogue, by_id = self._catalogue, {e.id: e for e in entries if e.id not in self._due}
        records = {record.id: record for record in catalogue.among(FileRecord, "id", by_id, IS_IN)}
        out = {record.id for record in catalogue.among(FileRecord, "id", by_id, IS_OUT)}
        photos, new = catalogue.photos_of(records.values()), []
        is_ours = LAST_WRITER in self._index.notes and not catalogue.fact("partial")
        for id, entry in by_id.items():
            if record := records.get(id):
                own = catalogue.entry(record, photos[record.photo])
                if record.waiting or not say_the_same(own, entry):
                    self._take(record, entry, IN)
            elif id in out:
                self._take(catalogue.former_record(id), entry, IN)
            elif self._is_behind and is_ours and not self._is_restored:
                catalogue.make_due([id])  # It has since moved.
            else:
                new.append(entry)
        self._take_new(new, IN)

    def _take(self, record: FileRecord | None, entry: Entry, state: int) -> None:
        catalogue = self._catalogue
        catalogue.make_due([entry.id])
        # A damaged entry has no history, and a whole one is newer than a catalogue's copy.
        if self._is_behind and not (self._is_restored and (entry.history or state != IN)):
            return
        if record is None or (record.file != entry.file and record.picture and self._is_ahead):
            if record and record.state == IN:
                catalogue.store(record._replace(state=PRUNED))
            self._take_new([entry], state)
            return
        if record.state == REMOVED and not self._is_ahead:
            return
        record, verdicts = catalogue.as_said(record._replace(state=state), entry)
        if record.file != entry.file:
            record = self._at(record, entry)._replace(picture="", seen="")
        catalogue.store(
            record._replace(unsure=record.unsure or (self._is_unsure and not entry.history))
        )
        photo, edited = catalogue.photo(record), entry.history.edited if entry.history else 0
        if edited > photo.edited or (self._is_ahead and (verdicts or photo.edited)):
            catalogue.judge(record.photo, verdicts, edited or photo.edited or 1)

    def _take_new(self, entries: list[Entry], state: int) -> None:
        catalogue, records = self._catalogue, []
        for number, entry in enumerate(entries, catalogue.next_number(FileRecord)):
            unsure = self._is_unsure and not (entry.history and entry.history.replaced is not None)
            record = self._at(FileRecord(number, number, entry.id, state, unsure=unsure), entry)
            record, verdicts = catalogue.as_said(record, entry)
            records.append(record)
            if edited := (entry.history and entry.history.edited) or int(bool(verdicts)):
                catalogue.judge(number, verdicts, edited)
            if entry.history or catalogue.labels.names(entry.labels) != entry.labels:
                catalogue.make_due([entry.id])
        catalogue.put_all(FileRecord, records)

    def _take_removal(self, removal: notes.Removal, has_a_successor: bool) -> None:
        catalogue, entry = self._catalogue, removal.entry
        state = REMOVED if removal.by_a_person else PRUNED
        record = None if has_a_successor else catalogue.record(entry.id)
        if (record := record or catalogue.former_record(entry.id)) is None:
            self._take_new([entry], state)
        elif self._is_restored or (self._is_ahead and self._is_of_a_catalogue):
            self._take(record, entry, state)

    def _take_names(self, is_all: bool) -> None:
        labels, renames = self._catalogue.labels, notes.renames(self._index.notes)
        paths = notes.paths(self._index.notes)
        rows = {row.spelling: row for row in self._catalogue.each(Label)}
        for spelling in [*renames.values(), *renames, *paths, *(rows if is_all else ())]:
            path = as_text(paths[spelling]) if spelling in paths else ""
            name, known = renames.get(spelling, spelling), rows.get(spelling)
            if known is None or is_all:
                rows[spelling] = Label(spelling, name, (known and known.path) or path)
        labels.put(rows.values())

    def _at(self, record: FileRecord, entry: Entry) -> FileRecord:
        path, stamp = entry.file or ("", "")
        real = path and self._disk.real(path)
        return record._replace(real=real, link="" if real == path else path, stamp=stamp)
