"""An index as a source: its photos, with their labels as people have left them."""

import os
import re
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rcdh_keras.data.labelling.labels import NOBODY, Said, Tagger
from rcdh_keras.data.paths import is_index
from rcdh_keras.data.readers.source import Tagging
from rcdh_keras.search import notes
from rcdh_keras.search.address import MILVUS
from rcdh_keras.search.entry import Entry
from rcdh_keras.search.in_folder.index_folder import MANIFEST
from rcdh_keras.search.interface import Index
from rcdh_keras.search.photo_places import photo_place


class Carried(NamedTuple):
    """What photos from an index bring besides their labels."""

    home: Index | str  # The index, or its address if it is damaged.
    tagging: Tagging  # As it was read, to tell what a program has changed since.
    rejected: dict[str, set[str]]  # By id, each label in all its spellings.
    renames: dict[str, str]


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
    of_sources: set[str] = set()
    edited: dict[str, Entry] = {}
    for entry in entries:
        ids.append(id := str(entry.id))
        tags.append(entry.labels)
        of_sources.update(entry.source_labels)
        edited |= {id: entry} if entry.history else {}
        places.append(photo_place(home, entry, images) or (entry.file or [""])[0])
        if absent := set(entry.absent_labels):
            rejected[id] = absent | {old for old, new in renames.items() if new in absent}
    names = sorted(set().union(*tags))
    # A source says nothing about a label that only people use.
    usual = Said(Tagger(labels=None if of_sources >= {*names} else frozenset(of_sources)))
    said = {} if usual == Said() else dict.fromkeys(ids, usual)
    said |= {id: _said(entry, usual.tagger) for id, entry in edited.items()}
    columns = {name: column for column, name in enumerate(names)}
    rows = np.repeat(np.arange(len(ids)), list(map(len, tags)))
    numbers = np.array([columns[name] for own in tags for name in own], int)
    tagging = Tagging(Path(), ids, names, rows, numbers, places, "an index, with all edits")
    carried = Carried(home, tagging, rejected, renames)
    return tagging._replace(silent=tagging.untagged(), said=said), carried


def _said(entry: Entry, of_its_source: Tagger) -> Said:
    """A person who tags an untagged photo does not claim to have named all that it shows."""
    absent = frozenset(entry.absent_labels)
    if entry.labels and not entry.source_labels:
        return Said(NOBODY, absent)
    return Said(
        of_its_source, absent, frozenset(entry.source_labels).difference(entry.labels, absent)
    )
