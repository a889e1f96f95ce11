"""Fills an index from photos."""

import dataclasses
import filecmp
import os
from typing import NamedTuple

from rcdh_keras import storage
from rcdh_keras.data.collection import Collection, is_positional, require_inputs
from rcdh_keras.data.decoding.photo_files import report_skipped
from rcdh_keras.errors import InputError
from rcdh_keras.library import matching, notes, pruning
from rcdh_keras.library.merging import Merger
from rcdh_keras.library.writer import Writer, new_entry
from rcdh_keras.models.encoder import Encoder
from rcdh_keras.search.history import History
from rcdh_keras.search.interface import Entry, Id, Index, PhotoFile


class Changes(NamedTuple):
    encoded: int
    unchanged: int
    relabelled: int  # Or moved: the entry changed, and the photo was not read.
    skipped: int
    removed: int


def update_index(
    index: Index,
    encoder: Encoder,
    photos: Collection,
    prune: bool = False,
    tags: str | None = None,
    source_wins: bool = False,
) -> Changes:
    """Encode the photos that are new or changed. Work is committed as it goes, so a rerun resumes.

    Of the labels, only what has changed in `photos` since they were last read is applied.

    Args:
        prune: Also remove the entries that `photos` does not list, or whose file is gone. Uploads
            stay.
        tags: As in `Encoder.encode`, but the default is the encoder's `usual_tags`.
        source_wins: Undo people's edits and removals of the photos that `photos` lists.
    """
    index.require_encoder(encoder.id)
    if index.bits != encoder.bits:
        raise InputError(f"The index has {index.bits}-bit codes and the encoder {encoder.bits}.")
    encoder.require_tag_use("ignore" if tags is None else tags)
    require_inputs(photos, encoder.vector_width, "The encoder")
    if is_positional(photos.label_names) and len(encoder.label_names or ()) == photos.num_labels:
        photos = photos.with_labels(encoder.label_names or ())
    stamps = photos.vectors.stamps() if photos.vectors else map(storage.file_stamp, photos.paths)
    files = list(map(PhotoFile, map(os.path.abspath, photos.paths), stamps))
    _take_notes(index, photos)
    photos, moved = matching.by_file(index, photos, files)
    plan = _plan(index, encoder, photos, files, moved, tags, source_wins)
    todo, writer = list(plan.to_encode), Writer(index, encoder, photos)
    problems: dict[str, str] = {}
    for entry in plan.changed:
        writer.add(entry)
    try:
        writer.commit()
        for batch in encoder.outputs(photos.subset(todo)):
            problems |= batch.problems
            for at, row in enumerate(todo[number] for number in batch.rows):
                labels, history, use = plan.to_encode[row]
                entry = new_entry(photos.ids[row], labels, files[row], batch.outputs, at, use)
                writer.add(entry.changed(history=history))
    finally:
        writer.commit()
    report_skipped(problems, len(photos))
    index.remove([entry.id for row, entry in moved.items() if photos.paths[row] not in problems])
    if back := [id for row, id in plan.returning.items() if photos.paths[row] not in problems]:
        index.note(notes.forgotten(back))
    removed = _follow_removals(index, photos)
    removed += pruning.prune(index, photos, problems) if prune else 0
    if moved or prune or back or photos.carried:
        index.commit()
    encoded = len(todo) - len(problems)
    return Changes(encoded, plan.unchanged, len(plan.changed), len(problems), removed)


def _take_notes(index: Index, photos: Collection) -> None:
    """A new index knows its sources, unless it continues one that does not."""
    theirs = dict(photos.carried.notes) if photos.carried else {notes.KNOWS_SOURCES: ""}
    if len(index):
        theirs.pop(notes.KNOWS_SOURCES, None)
    if changes := {key: text for key, text in theirs.items() if index.notes.get(key) != text}:
        index.note(changes)


def _follow_removals(index: Index, photos: Collection) -> int:
    """Those that people made in the index that `photos` come from, since it was last read."""
    removals = notes.removals(photos.carried.notes) if photos.carried else []
    listed = set(photos.ids) if removals else set()
    return index.remove([str(one.id) for one in removals if str(one.id) not in listed])


@dataclasses.dataclass
class _Plan:
    # By row: labels, history and use of tags.
    to_encode: dict[int, tuple[list[str], History | None, str]]
    changed: list[Entry]  # Their labels, path or use of tags; no photo is read for them.
    returning: dict[int, Id]  # By row, the id under which it was removed.
    unchanged: int = 0


def _plan(
    index: Index,
    encoder: Encoder,
    photos: Collection,
    files: list[PhotoFile],
    moved: matching.Moved,
    tags: str | None,
    source_wins: bool,
) -> _Plan:
    plan, merger = _Plan({}, [], {}), Merger(index, photos, source_wins)
    same = _same_vector if encoder.vector_width else _same_photo
    uses = photos.carried.uses if photos.carried else {}
    for row, entry in matching.entries(index, photos, moved):
        id, removal = photos.ids[row], None if entry else merger.removal_of(row, files[row])
        if removal and merger.stays_out(row, removal):
            continue
        if removal:
            plan.returning[row] = removal.id
        labels, history = merger.merged(row, entry or removal)
        is_open = not photos.num_labels or id in photos.unstated
        stored_use = entry.prediction.tags if entry and entry.prediction and is_open else None
        use = tags or stored_use or uses.get(id) or encoder.usual_tags
        if (
            entry is None
            or entry.file is None
            or not same(entry, entry.file, files[row])
            or (index.look_bits and entry.look_code is None)
            or (encoder.predicts_labels and not entry.prediction)
        ):
            plan.to_encode[row] = labels, history, use
            continue
        prediction = entry.prediction and entry.prediction._replace(tags=use)
        now = {"file": files[row], "prediction": prediction, "history": history}
        if set(labels) == set(entry.labels) and all(getattr(entry, n) == now[n] for n in now):
            plan.unchanged += 1
        else:
            plan.changed.append(entry.changed(id=id, labels=labels, **now))
    merger.report()
    return plan


def _same_vector(entry: Entry, old: PhotoFile, new: PhotoFile) -> bool:
    return old.stamp == new.stamp


def _same_photo(entry: Entry, old: PhotoFile, new: PhotoFile) -> bool:
    if old.path == new.path or not (os.path.isfile(old.path) and new.stamp):
        return old.stamp == new.stamp
    if not filecmp.cmp(old.path, new.path, shallow=False):
        raise InputError(
            f"The id {entry.id!r} already stands for {old.path}, and {new.path} would replace it. "
            "Index a folder that holds both, so that their ids differ, or use a new index."
        )
    return old.stamp == storage.file_stamp(old.path)
