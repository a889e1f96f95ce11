"""An index as a source: its photos, with their labels as people have left them."""

import os
import re
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rcdh_keras.data.paths import is_index
from rcdh_keras.data.readers.source import Tagging
from rcdh_keras.search import notes
from rcdh_keras.search.address import MILVUS
from rcdh_keras.search.in_folder.index_folder import MANIFEST
from rcdh_keras.search.interface import Entry, Index
from rcdh_keras.search.photo_places import photo_place


class Carried(NamedTuple):
    """What photos from an index bring besides their labels."""

    home: Index | str  # The index, or its address if it is damaged.
    tagging: Tagging  # As it was read, to tell what a program has changed since.
    rejected: dict[str, set[str]]  # By id, each label in all its spellings.


def recognises(name: str) -> bool:
    folder = Path(name).expanduser()
    if os.path.isfile(folder / ".lock") and is_index(os.listdir(folder)):
        return True
    if not os.path.isfile(folder / MANIFEST):
        return name.startswith(MILVUS)
    with (folder / MANIFEST).open("rb") as file:
        return bool(re.match(rb'{\s*"format_version": \d+,\s*"generation"', file.read(99)))


def read(index: Index, images: Path | None) -> tuple[Tagging, Carried]:
    if notice := notes.waiting_notice(index.notes):
        warnings.warn(notice, stacklevel=2)
    return read_entries(index, index.entries(), notes.renames(index.notes), images)


def read_entries(
    home: Index | str, entries: Iterable[Entry], renames: dict[str, str], images: Path | None
) -> tuple[Tagging, Carried]:
    ids, places, tags, rejected = [], [], [], {}
    for entry in entries:
        ids.append(id := str(entry.id))
        tags.append(entry.labels)
        places.append(photo_place(home, entry, images) or (entry.file or [""])[0])
        if absent := set(entry.absent_labels):
            rejected[id] = absent | {old for old, new in renames.items() if new in absent}
    names = sorted(set().union(*tags))
    columns = {name: column for column, name in enumerate(names)}
    rows = np.repeat(np.arange(len(ids)), list(map(len, tags)))
    numbers = np.array([columns[name] for own in tags for name in own], int)
    tagging = Tagging(Path(), ids, names, rows, numbers, places, "an index, with all edits")
    return tagging._replace(silent=tagging.untagged()), Carried(home, tagging, rejected)
