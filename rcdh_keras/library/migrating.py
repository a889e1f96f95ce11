"""Hands a library's edits, removals and uploads on to another, such as one with a new encoder."""

import dataclasses
import functools
from typing import NamedTuple

from rcdh_keras.data.collection import Collection, Origin, require_inputs
from rcdh_keras.encoding.encoder import Encoder
from rcdh_keras.library.catalogue import sources
from rcdh_keras.library.catalogue.catalogue import Catalogue
from rcdh_keras.library.catalogue.disk import Disk
from rcdh_keras.library.catalogue.history import concerned
from rcdh_keras.library.catalogue.records import (
    EARLIER,
    IN,
    PRUNED,
    REMOVED,
    FileRecord,
    Label,
    SourceRecord,
)
from rcdh_keras.library.current import Current
from rcdh_keras.library.indexing.changes import Tally
from rcdh_keras.library.store import DryRunStore, Store
from rcdh_keras.library.syncing import PendingCodes
from rcdh_keras.search.entry import Entry
from rcdh_keras.search.interface import Index
from rcdh_keras.search.photo_places import is_upload


class _Handed(NamedTuple):
    record: FileRecord
    entry: Entry
    versions: set[str]  # All pictures of its photo.


def carry(
    store: Store, encoder: Encoder, photos: Collection, tally: Tally, wins: bool
) -> Collection:
    """Returns the files to index, which say nothing of their labels any more.

    A photo is handed on even while its file is offline. It then waits for its codes.
    """
    require_inputs(photos, encoder.vector_width, "The encoder")
    if not isinstance(store, DryRunStore):
        photos = store.change(lambda _, index: store.uploads.adopt(photos, index))
    with Store(Current(photos.carried.home, None, None)).reading() as old:
        handed, rows = _handed(old, photos), old.all(Label)
        known = sources.origins(old) if len(photos) == len(photos.carried.tagging.ids) else {}
    receiver = _Receiver(handed, rows, known, photos.vectors is not None, wins)
    tally.paths["removed"] += store.change(receiver.receive, PendingCodes(encoder))
    tally.paths["relabelled"] += receiver.relabelled
    tally.unchanged -= len(receiver.relabelled)
    return dataclasses.replace(photos.with_columns([]), label_paths={})


def receive_names(
    catalogue: Catalogue, labels: list[Label], known: dict[SourceRecord, Origin]
) -> dict[int, int]:
    """Another library's labels and sources. Returns our numbers for those of its sources."""
    own = {row.spelling: row for row in catalogue.each(Label)}
    mine = [(row, own[row.spelling]) for row in labels if row.spelling in own]
    # A label that this library has renamed keeps its name.
    changed = [
        row._replace(path=row.path or old.path)
        for row, old in mine
        if old.name == row.spelling and (row.name != old.name or row.path not in ("", old.path))
    ]
    catalogue.labels.put(changed)
    new = [row for row in labels if row.spelling not in own]
    catalogue.labels.put([row._replace(name=catalogue.labels.name(row.name)) for row in new])
    catalogue.make_due(record.id for record in concerned(catalogue, [r.spelling for r in changed]))
    return {
        one.number: sources.remember(catalogue, origin, one.tags)[0].number
        for one, origin in known.items()
    }


def _handed(old: Catalogue, photos: Collection) -> list[_Handed]:
    records, disk, read = old.all(FileRecord, "1 ORDER BY number"), Disk(), photos.carried.tagging
    as_read = dict(zip(read.ids, read.lists(), strict=True))
    rows, photo_records = {id: row for row, id in enumerate(photos.ids)}, old.photos_of(records)
    versions: dict[int, set[str]] = {}
    handed = []
    for record in records:
        (own := versions.setdefault(record.photo, {""})).add(record.picture)
        entry = old.entry(record, photo_records[record.photo])
        if record.state == IN:
            if (row := rows.get(str(record.id))) is None:
                continue
            if {*(labels := photos.labels_of(row))} != {*as_read.get(photos.ids[row], ())}:
                entry = entry.changed(labels=labels)  # By a program, since they were read.
            if (path := photos.paths[row]) and path != record.path:
                real = disk.real(path)
                record = record._replace(real=real, link="" if real == path else path)
        handed.append(_Handed(record._replace(id=str(record.id)), entry, own))
    return handed


@dataclasses.dataclass
class _Receiver:
    """Of two edits of one photo, the later counts. A removal in either library stands."""

    handed: list[_Handed]
    labels: list[Label]
    sources: dict[SourceRecord, Origin]
    of_vectors: bool
    wins: bool
    relabelled: list[str] = dataclasses.field(default_factory=list)

    def receive(self, catalogue: Catalogue, _index: Index) -> list[str]:
        """Returns the paths of the photos that it removed."""
        numbers = receive_names(catalogue, self.labels, self.sources)
        disk, photos, removed = Disk(), dict[int, int](), []
        last = catalogue.next_number(FileRecord)
        matched: set[int] = set()
        self.relabelled = []
        for one in sorted(self.handed, key=lambda one: one.record.state):
            find = functools.partial(self._own, catalogue, disk, one)
            mine = next((p for p in find() if p.number < last and p.number not in matched), None)
            if mine is None:
                number = catalogue.next_number(FileRecord)
                photo, source = (
                    photos.get(one.record.photo, number),
                    numbers.get(one.record.source, 0),
                )
                mine = one.record._replace(number=number, photo=photo, source=source, waiting=True)
                mine = self._with_room(catalogue, disk, mine)
            elif one.record.state == REMOVED and mine.state in (IN, PRUNED):
                removed += [mine.path] if mine.state == IN else []
                mine = mine._replace(state=REMOVED)
            elif one.record.state == IN and mine.state == REMOVED and self.wins:
                mine = mine._replace(state=PRUNED)
            matched.add(mine.number)
            photos.setdefault(one.record.photo, mine.photo)
            self._say(catalogue, mine, one.entry)
        return removed

    def _own(self, catalogue: Catalogue, disk: Disk, one: _Handed) -> list[FileRecord]:
        """This library's records that may be the same one, the likeliest first."""
        record = one.record
        if self.of_vectors or is_upload(record.id) or not record.real:
            return list(
                filter(None, [catalogue.record(record.id) or catalogue.former_record(record.id)])
            )
        there = catalogue.all(
            FileRecord, "real = ? ORDER BY state, id != ?", record.real, record.id
        )
        found = [p for p in there if p.picture in one.versions or not record.picture]
        if record.state == EARLIER:
            return [p for p in found if p.state == EARLIER and p.picture == record.picture]
        if not found and record.picture:
            same = catalogue.all(FileRecord, "picture = ? ORDER BY state", record.picture)
            found = [p for p in same if not is_upload(p.id) and disk.has_left(p)]
        return [p for p in found if p.state != EARLIER]

    @staticmethod
    def _with_room(catalogue: Catalogue, disk: Disk, record: FileRecord) -> FileRecord:
        if record.state != IN:
            return record
        for other in catalogue.all(FileRecord, f"real = ? AND state = {IN}", record.real):
            if other.picture != record.picture and disk.has_left(other):
                catalogue.store(other._replace(state=PRUNED))
        return record._replace(id=catalogue.free_id(record))

    def _say(self, catalogue: Catalogue, record: FileRecord, entry: Entry) -> None:
        edited, photo = entry.history.edited if entry.history else 0, catalogue.photo(record)
        was = catalogue.shown(record, photo)
        if self.wins or edited >= photo.edited:
            record, verdicts = catalogue.as_said(record, entry)
            if verdicts != catalogue.verdicts(photo) or edited > photo.edited:
                catalogue.judge(record.photo, verdicts, edited or photo.edited or 1)
        if catalogue.get(FileRecord, record.number) != record:
            catalogue.store(record)
        is_relabelled = {*catalogue.shown(record).labels} != {*was.labels}
        if is_relabelled and record.state == IN and not record.waiting:
            self.relabelled.append(record.path)
