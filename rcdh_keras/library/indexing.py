"""Fills an index from photos."""

import filecmp
import os
from collections.abc import Iterator
from typing import NamedTuple

from rcdh_keras import storage
from rcdh_keras.data.collection import Collection, is_positional, require_inputs
from rcdh_keras.data.photo_files import report_skipped
from rcdh_keras.errors import InputError
from rcdh_keras.library import matching
from rcdh_keras.library.places import is_upload
from rcdh_keras.library.writer import Writer, new_entry
from rcdh_keras.models.encoder import Encoder
from rcdh_keras.search.interface import Entry, Index, PhotoFile


class Changes(NamedTuple):
    encoded: int
    unchanged: int
    relabelled: int  # Or moved: the entry changed, and the photo was not read.
    skipped: int
    removed: int


def update_index(
    index: Index, encoder: Encoder, photos: Collection, prune: bool = False, tags: str | None = None
) -> Changes:
    """Encode the photos that are new or changed. Work is committed as it goes, so a rerun resumes.

    Entries keep their labels where `photos` states none, as a plain folder does.

    Args:
        prune: Also remove the entries that `photos` does not list, or whose file is gone. Uploads
            stay.
        tags: As in `Encoder.encode`, but the default is the encoder's `usual_tags`.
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
    photos, moved = matching.by_file(index, photos, files)
    photos, stored_uses = matching.with_stored_labels(index, photos, moved)
    uses = [tags or stored_uses.get(row) or encoder.usual_tags for row in range(len(photos))]
    stored = matching.entries(index, photos, moved)
    todo, known = _compare(index, encoder, photos, stored, files, uses)
    writer = Writer(index, encoder, photos)
    problems: dict[str, str] = {}
    for entry in known:
        writer.add(entry)
    try:
        writer.commit()
        for batch in encoder.outputs(photos.subset(todo)):
            problems |= batch.problems
            for at, row in enumerate(todo[number] for number in batch.rows):
                photo = photos.ids[row], photos.labels_of(row), files[row]
                writer.add(new_entry(*photo, batch.outputs, at, uses[row]))
    finally:
        writer.commit()
    report_skipped(problems, len(photos))
    index.remove([entry.id for row, entry in moved.items() if photos.paths[row] not in problems])
    removed = _prune(index, photos, problems) if prune else 0
    if moved or prune:
        index.commit()
    unchanged = len(photos) - len(todo) - len(known)
    return Changes(len(todo) - len(problems), unchanged, len(known), len(problems), removed)


def _prune(index: Index, photos: Collection, problems: dict[str, str]) -> int:
    lost = [id for id, path in zip(photos.ids, photos.paths, strict=True) if path in problems]
    gone = [e.id for e in index.get(lost) if e and e.file and not os.path.exists(e.file.path)]
    unlisted = set(index.browse(0, len(index))) - set(photos.ids)
    return index.remove([id for id in (*gone, *unlisted) if not is_upload(id)])


def _compare(
    index: Index,
    encoder: Encoder,
    photos: Collection,
    stored: Iterator[tuple[int, Entry | None]],
    files: list[PhotoFile],
    uses: list[str],
) -> tuple[list[int], list[Entry]]:
    """The rows to encode; and new entries for those whose labels, path or use of tags changed."""
    todo, known, same = [], [], _same_vector if encoder.vector_width else _same_photo
    for row, entry in stored:
        if (
            entry is None
            or entry.file is None
            or not same(entry, entry.file, files[row])
            or (index.look_bits and entry.look_code is None)
            or (encoder.predicts_labels and not entry.prediction)
        ):
            todo.append(row)
            continue
        prediction = entry.prediction and entry.prediction._replace(tags=uses[row])
        now = files[row], set(photos.labels_of(row)), prediction
        if now != (entry.file, set(entry.labels), entry.prediction):
            id, labels = photos.ids[row], photos.labels_of(row)
            known.append(
                entry.changed(id=id, labels=labels, file=files[row], prediction=prediction)
            )
    return todo, known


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
