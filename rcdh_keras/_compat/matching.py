"""Matches a source's photos to the entries that an index has for them already."""

import collections
import dataclasses
import os
from collections.abc import Iterator, Mapping

from rcdh_keras.data.collection import Collection
from rcdh_keras.library.entries import as_collection
from rcdh_keras.search.interface import Entry, Index, PhotoFile

_IDS_A_LOOKUP = 10_000
Moved = Mapping[int, Entry]  # By row, the entry that a photo had before it moved.


def entries(index: Index, photos: Collection, moved: Moved) -> Iterator[tuple[int, Entry | None]]:
    for start in range(0, len(photos), _IDS_A_LOOKUP):
        for row, entry in enumerate(index.get(photos.ids[start : start + _IDS_A_LOOKUP]), start):
            yield row, moved.get(row, entry)


def by_file(index: Index, photos: Collection, files: list[PhotoFile]) -> tuple[Collection, Moved]:
    """A file that the index has under another id keeps that id; one that moved gets its new one."""
    if photos.vectors is not None or not len(index):
        return photos, {}
    is_new = {
        row: entry is None
        for row, entry in entries(index, photos, {})
        if files[row].stamp and not (entry and entry.file and entry.file.path == files[row].path)
    }
    there, gone = _unlisted(index, [files[row] for row in is_new], set(photos.ids))
    marks = collections.Counter(files[row].marks()[1] for row in is_new)
    ids, moved = list(photos.ids), {}
    for row in is_new if there or gone else ():
        mark = files[row].marks()[1]
        if entry := there.pop(os.path.realpath(files[row].path), None):
            ids[row] = str(entry.id)
        elif is_new[row] and len(gone.get(mark, ())) == marks[mark] == 1:
            moved[row] = gone[mark][0]
    unstated, unknown = (
        frozenset(new for old, new in zip(photos.ids, ids, strict=True) if old in among)
        for among in (photos.unstated, photos.unknown)
    )
    labels = photos.sparse_labels
    return dataclasses.replace(
        photos, ids=ids, labels=labels, unstated=unstated, unknown=unknown
    ), moved


def with_stored_labels(
    index: Index, photos: Collection, moved: Moved
) -> tuple[Collection, dict[int, str]]:
    """Where `photos` state no labels, those of the entries, with their use of tags by row."""
    labels, uses = [], {}
    for row, entry in entries(index, photos, moved):
        labels.append(photos.labels_of(row))
        if entry and (not photos.num_labels or photos.ids[row] in photos.unstated):
            folders = {*photos.label_names, *str(entry.id).split("/")[:-1]}
            if not (labels[row] and folders.issuperset(entry.labels)):
                labels[row] = entry.labels
                uses[row] = entry.prediction.tags if entry.prediction else "all"
    names = photos.label_names + sorted(set().union(*labels) - set(photos.label_names))
    merged = as_collection(photos.ids, photos.paths, labels, names).sparse_labels
    return dataclasses.replace(photos, labels=merged, label_names=names), uses


def _unlisted(
    index: Index, files: list[PhotoFile], listed: set[str]
) -> tuple[dict[str, Entry], dict[str, list[Entry]]]:
    """Entries that may be for `files`: by real path, or by their mark if their file is gone."""
    there, gone = {}, collections.defaultdict(list)
    for entry in index.with_files(files):
        if entry.file and entry.id not in listed:
            if os.path.exists(entry.file.path):
                there[os.path.realpath(entry.file.path)] = entry
            else:
                gone[entry.file.marks()[1]].append(entry)
    return there, gone
