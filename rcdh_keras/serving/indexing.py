"""Fills an index from photos."""

import filecmp
import os
import time
from typing import NamedTuple

import numpy as np

from rcdh_keras import storage
from rcdh_keras.data.collection import Collection, is_positional
from rcdh_keras.data.photo_files import report_skipped
from rcdh_keras.errors import InputError
from rcdh_keras.search.interface import EncoderRecord, Entry, Index, PhotoFile
from rcdh_keras.serving.encoder import Encoder

_SECONDS_BETWEEN_COMMITS = 10.0
_IDS_A_LOOKUP = 10_000


class Changes(NamedTuple):
    encoded: int
    unchanged: int
    relabelled: int  # Or moved: the entry changed and the code did not.
    skipped: int
    removed: int


def update_index(
    index: Index, encoder: Encoder, photos: Collection, prune: bool = False
) -> Changes:
    """Encode the photos that are new or changed. Work is committed as it goes, so a rerun resumes.

    Args:
        prune: Also remove the entries that `photos` does not list.
    """
    index.require_encoder(encoder.id)
    if index.bits != encoder.bits:
        raise InputError(f"The index has {index.bits}-bit codes and the encoder {encoder.bits}.")
    if is_positional(photos.label_names) and len(encoder.label_names or ()) == photos.num_labels:
        photos = photos.with_labels(encoder.label_names or ())
    files = [PhotoFile(os.path.abspath(path), storage.file_stamp(path)) for path in photos.paths]
    todo, known = _compare(index, photos, files)
    record = EncoderRecord(encoder.id, encoder.location, bool(index.encoder and index.encoder.dual))
    pending = dict(known)
    problems: dict[str, str] = {}

    def commit() -> None:
        if pending:
            index.encoder, rows = record, list(pending)
            codes = np.stack([pending.pop(row) for row in rows])
            labels = [photos.labels_of(row) for row in rows]
            index.add(
                codes, [photos.ids[row] for row in rows], labels, [files[row] for row in rows]
            )
        if len(index):
            index.encoder = record
            index.commit()

    last_commit = time.monotonic()
    try:
        for batch in encoder.batches([photos.paths[row] for row in todo]):
            problems |= batch.problems
            if batch.rows:
                dual = bool((batch.outputs["code"] != batch.outputs["query_code"]).any())
                record = record._replace(dual=record.dual or dual)
                pending.update(
                    zip((todo[at] for at in batch.rows), batch.outputs["code"], strict=True)
                )
            if time.monotonic() - last_commit > _SECONDS_BETWEEN_COMMITS:
                commit()
                last_commit = time.monotonic()
    finally:
        commit()
    report_skipped(problems, len(photos))
    removed = 0
    if prune:
        removed = index.remove(list(set(index.browse(0, len(index))) - set(photos.ids)))
        index.commit()
    unchanged = len(photos) - len(todo) - len(known)
    return Changes(len(todo) - len(problems), unchanged, len(known), len(problems), removed)


def _compare(
    index: Index, photos: Collection, files: list[PhotoFile]
) -> tuple[list[int], dict[int, np.ndarray]]:
    """The rows to encode; and the stored codes of rows whose labels or path changed."""
    todo, known = [], {}
    for start in range(0, len(photos), _IDS_A_LOOKUP):
        for row, entry in enumerate(index.get(photos.ids[start : start + _IDS_A_LOOKUP]), start):
            if (
                entry is None
                or entry.file is None
                or not _same_photo(entry, entry.file, files[row])
            ):
                todo.append(row)
            elif entry.file != files[row] or set(entry.labels) != set(photos.labels_of(row)):
                known[row] = entry.code
    return todo, known


def _same_photo(entry: Entry, old: PhotoFile, new: PhotoFile) -> bool:
    if old.path == new.path or not (os.path.isfile(old.path) and new.stamp):
        return old.stamp == new.stamp
    if not filecmp.cmp(old.path, new.path, shallow=False):
        raise InputError(
            f"The id {entry.id!r} already stands for {old.path}, and {new.path} would replace it. "
            "Index a folder that holds both, so that their ids differ, or use a new index."
        )
    return old.stamp == storage.file_stamp(old.path)
