"""Takes over what was written to an index past its catalogue.

That is all of an index from before there were catalogues, and what a program has put into one.
"""

import os
from collections.abc import Iterable, Sequence

from rcdh_keras.library import syncing
from rcdh_keras.library.catalogue.catalogue import IS_IN, IS_OUT, NAMES_AT, Catalogue, Shown
from rcdh_keras.library.catalogue.disk import Disk
from rcdh_keras.library.catalogue.history import OVERRULED
from rcdh_keras.library.catalogue.log import Draft
from rcdh_keras.library.catalogue.records import (
    IN,
    PRUNED,
    REMOVED,
    Due,
    FileRecord,
    SourceRecord,
    as_text,
    listed,
)
from rcdh_keras.library.catalogue.tables import in_steps
from rcdh_keras.library.query.lookup import find_entry
from rcdh_keras.search import notes
from rcdh_keras.search.entry import Entry, History, Id, PhotoFile
from rcdh_keras.search.interface import LAST_WRITER, Index

_ENTRIES_A_STEP, _MOST_TAKEN_UNASKED = 10_000, 100_000
Wanted = Sequence[Id | PhotoFile]


def keep_up(catalogue: Catalogue, index: Index, ids: Wanted | None = None) -> None:
    """It takes only `ids` of an index that is large, or of codes alone."""
    if syncing.is_in_step(catalogue, index):
        return
    if ids is not None and len(index) > (_MOST_TAKEN_UNASKED if index.encoder else 0):
        _Adoption(catalogue, index).take_some(ids)
    else:
        _Adoption(catalogue, index).take_all()


def realign(catalogue: Catalogue, index: Index) -> None:
    """For an index that has lost something. Only entries that are news to the catalogue count."""
    if not syncing.is_in_step(catalogue, index):
        _Adoption(catalogue, index, is_damaged=True).take_all()
    catalogue.make_due({*catalogue.column("SELECT id FROM places"), *index.browse(0, len(index))})
    catalogue.note(NAMES_AT, catalogue.next_revision)


class _Adoption:
    def __init__(self, catalogue: Catalogue, index: Index, is_damaged: bool = False) -> None:
        self._catalogue, self._index, self._disk = catalogue, index, Disk()
        mark, revision = syncing.followed(catalogue, index), catalogue.fact("revision", 0)
        self._is_restored = (mark or 0) > revision
        self._is_behind = is_damaged or (mark is not None and mark < catalogue.fact("floor", 0))
        self._is_ahead = mark is not None and not self._is_behind
        self._due = {due.id for due in catalogue.each(Due, "revision > ?", mark or 0)}
        catalogue.outrun(mark or 0)
        self._due |= catalogue.changed_ids
        self._draft, self._overruling = Draft(catalogue), Draft(catalogue)
        if not self._is_behind:
            self._take_names()

    def take_all(self) -> None:
        catalogue, seen = self._catalogue, set[Id]()
        for entries in in_steps(self._index.entries(), _ENTRIES_A_STEP):
            self._take_entries(entries)
            seen.update(entry.id for entry in entries)
        for removal in notes.removals(self._index.notes):
            self._take_removal(removal, removal.entry.id in seen)
        held = catalogue.column(f"SELECT id FROM places WHERE {IS_IN} AND NOT waiting")
        missing = [id for id in held if id not in seen and id not in self._due]
        if self._is_ahead and seen:
            for record in catalogue.among(FileRecord, "id", missing, IS_IN):
                catalogue.store(record._replace(state=PRUNED))
        elif not self._is_ahead:
            missing += catalogue.column(f"SELECT id FROM places WHERE {IS_OUT}")
        catalogue.make_due([*missing, *self._due])
        catalogue.note("was complete", True)
        for source in catalogue.all(SourceRecord, "snapshot != ''"):
            catalogue.put(source._replace(snapshot=""))
        self._close(is_partial=False)

    def take_some(self, wanted: Wanted) -> None:
        catalogue, files = self._catalogue, [one for one in wanted if isinstance(one, PhotoFile)]
        ids = [one for one in wanted if not isinstance(one, PhotoFile)]
        ids += [entry.id for entry in self._index.with_files(files)]
        for parts in (file.path.split(os.sep) for file in files):  # Each id that it may get.
            ids += ["/".join(parts[start:]) for start in range(len(parts))]
        found = {str(id): find_entry(self._index, str(id)) for id in ids}
        self._take_entries(filter(None, found.values()))
        for id in (id for id in found if not found[id]):
            if removal := notes.removal_of(self._index.notes, id):
                self._take_removal(removal, has_a_successor=False)
            record = catalogue.find(id)
            if record and self._is_ahead and not record.waiting and record.id not in self._due:
                catalogue.store(record._replace(state=PRUNED))
        self._close(is_partial=True)

    def _close(self, is_partial: bool) -> None:
        self._catalogue.note("partial", is_partial)
        self._catalogue.note(NAMES_AT, self._catalogue.next_revision)
        self._overruling.close(OVERRULED, by_a_person=False)

    def _take_entries(self, entries: Iterable[Entry]) -> None:
        catalogue, by_id = self._catalogue, {e.id: e for e in entries if e.id not in self._due}
        records = {record.id: record for record in catalogue.among(FileRecord, "id", by_id, IS_IN)}
        out = {record.id for record in catalogue.among(FileRecord, "id", by_id, IS_OUT)}
        photos, new = catalogue.photos_of(records.values()), []
        is_ours = LAST_WRITER in self._index.notes and not catalogue.fact("partial")
        for id, entry in by_id.items():
            if record := records.get(id):
                own = catalogue.entry(record, photos[record.photo])
                if record.waiting or not syncing.say_the_same(own, entry):
                    self._take(record, entry)
            elif id in out and (former := catalogue.former_record(id)):
                self._take(former, entry)
            elif self._is_behind and is_ours and not self._is_restored:
                catalogue.make_due([id])  # It has since moved.
            else:
                new.append(entry)
        self._take_new(new, IN)

    def _take(self, record: FileRecord, entry: Entry) -> None:
        catalogue = self._catalogue
        catalogue.make_due([entry.id])
        if self._is_behind or (record.state == REMOVED and not self._is_ahead):
            return
        if record.file != entry.file and record.picture and self._is_ahead:
            catalogue.store(record._replace(state=PRUNED) if record.state == IN else record)
            self._take_new([entry], IN)
            return
        if record.file != entry.file:
            record = self._at(record, entry)._replace(picture="", seen="")
        if record.state != IN:
            record = self._draft.set_state(record, IN)
        self._judge(catalogue.store(self._as_said(record, entry)), entry, is_now=self._is_ahead)

    def _take_new(self, entries: list[Entry], state: int) -> None:
        catalogue, records = self._catalogue, []
        for number, entry in enumerate(entries, catalogue.next_number(FileRecord)):
            record = FileRecord(number, number, entry.id, IN if state == IN else PRUNED)
            records.append(self._as_said(self._at(record, entry), entry))
        catalogue.put_all(FileRecord, records)
        for record, entry in zip(records, entries, strict=True):
            if entry.history or catalogue.labels.names(entry.labels) != entry.labels:
                self._judge(record, entry, is_now=False)
                catalogue.make_due([entry.id])
            if state == REMOVED:
                self._draft.set_state(
                    record, REMOVED, (entry.history and entry.history.edited) or 1
                )

    def _take_removal(self, removal: notes.Removal, has_a_successor: bool) -> None:
        catalogue, entry = self._catalogue, removal.entry
        record = None if has_a_successor else catalogue.record(entry.id)
        if entry.id in self._due:
            return
        if (record := record or catalogue.former_record(entry.id)) is None:
            self._take_new([entry], REMOVED if removal.by_a_person else PRUNED)
        elif self._is_ahead and record.state == IN and removal.by_a_person:
            self._draft.set_state(record, REMOVED)

    def _take_names(self) -> None:
        labels = self._catalogue.labels
        for spelling, path in notes.paths(self._index.notes).items():
            labels.learn(spelling, path=path)
        renames = notes.renames(self._index.notes).items()
        news = [(old, name, old) for old, name in renames if labels.name(old) == old]
        if news and not self._due:
            self._draft.call(news)

    def _as_said(self, record: FileRecord, entry: Entry) -> FileRecord:
        history, labels = entry.history or History(tuple(entry.labels)), self._catalogue.labels
        if {*map(labels.learn, history.source)} != {*labels.names(listed(record.said))}:
            record = record._replace(said=as_text(history.source))
        tags = entry.prediction.tags if entry.prediction else record.tags
        unsure = notes.KNOWS_SOURCES not in self._index.notes and history.replaced is None
        return record._replace(name=history.name, tags=tags, unsure=unsure)

    def _judge(self, record: FileRecord, entry: Entry, is_now: bool) -> None:
        """Unless it `is_now`, whatever the log says of a label counts as later."""
        history, learn = entry.history or History(), self._catalogue.labels.learn
        shown = Shown(*(list(map(learn, names)) for names in (entry.labels, history.absent)))
        self._draft.make_shown(record, shown, 0 if is_now else history.edited or 1)
        if history.replaced is not None:
            self._overruling.note_source(
                record, Shown(list(map(learn, history.replaced)), shown.absent)
            )

    def _at(self, record: FileRecord, entry: Entry) -> FileRecord:
        path, stamp = entry.file or ("", "")
        real = path and self._disk.real(path)
        return record._replace(real=real, link="" if real == path else path, stamp=stamp)
