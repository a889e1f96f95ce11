"""Moves a library to another index, such as one with a new encoder, or catches up with it."""

import dataclasses
import functools

from rcdh_keras.data.collection import Collection, require_inputs
from rcdh_keras.encoding.encoder import Encoder
from rcdh_keras.library.catalogue.catalogue import Catalogue, Shown
from rcdh_keras.library.catalogue.disk import Disk
from rcdh_keras.library.catalogue.history import RELABELLED
from rcdh_keras.library.catalogue.log import Draft
from rcdh_keras.library.catalogue.records import IN, REMOVED, FileRecord
from rcdh_keras.library.catalogue.union import Union
from rcdh_keras.library.current import Current
from rcdh_keras.library.indexing.changes import Tally
from rcdh_keras.library.store import DryRunStore, Store
from rcdh_keras.library.syncing import PendingCodes
from rcdh_keras.search.interface import Index


def carry(
    store: Store, encoder: Encoder, photos: Collection, tally: Tally, wins: bool
) -> Collection:
    """Returns the files to index, which say nothing of their labels any more.

    A photo is handed on even while its file is offline. It then waits for its codes.
    """
    require_inputs(photos, encoder.vector_width, "The encoder")
    if not isinstance(store, DryRunStore):
        photos = store.change(lambda _, index: store.uploads.adopt(photos, index))
    with Store(Current(photos.carried.home, None, None)).reading(detached=True) as old:
        receive = functools.partial(_receive, old, photos, wins)
        removed, relabelled = store.change(receive, PendingCodes(encoder))
    tally.paths["removed"] += removed
    tally.paths["relabelled"] += relabelled
    tally.unchanged -= len(relabelled)
    return dataclasses.replace(photos.with_columns([]), label_paths={})


def _receive(
    old: Catalogue, photos: Collection, wins: bool, catalogue: Catalogue, _index: Index
) -> tuple[list[str], list[str]]:
    """Returns the paths of the photos that it removed, and of those that it relabelled."""
    read, disk = photos.carried.tagging, Disk()
    rows = {id: row for row, id in enumerate(photos.ids)}
    as_read = dict(zip(read.ids, read.lists(), strict=True))
    was = {entry.id: {*entry.labels} for entry in catalogue.entries()}
    removed, relabelled = [], []
    (union := Union(old, photos.vectors is not None)).begin(catalogue, len(photos) == len(read.ids))
    draft = Draft(catalogue)
    for theirs in old.each(FileRecord, "1 ORDER BY state, number"):
        id = str(theirs.id)
        row = rows.get(id) if theirs.state == IN else None
        if theirs.state == IN and row is None:
            continue
        if row is not None and (path := photos.paths[row]) and path != theirs.path:
            real = disk.real(path)
            theirs = theirs._replace(real=real, link="" if real == path else path)
        record = union.receive_one(catalogue, theirs._replace(id=id))
        if row is not None:
            if wins and record.state == REMOVED:
                record = draft.set_state(record, IN)
            if wins:
                draft.make_shown(record, Shown(*map(catalogue.labels.names, old.shown(theirs))))
            if {*(labels := photos.labels_of(row))} != {*as_read.get(id, ())}:  # By a program.
                labels = list(map(catalogue.labels.learn, labels))
                absent = [one for one in catalogue.shown(record).absent if one not in labels]
                draft.make_shown(record, Shown(labels, absent))
        if record.id in was and record.state == REMOVED and not catalogue.record(record.id):
            removed.append(record.path)
        elif record.id in was and record.state == IN and not record.waiting:
            relabelled += [record.path] * (was[record.id] != {*catalogue.shown(record).labels})
    union.finish(catalogue)
    draft.close(RELABELLED, by_a_person=False)
    return removed, relabelled
