"""What a library notes in its index: removed photos' codes, and its labels' names and parents."""

import json
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from rcdh_keras.search.entry import Entry, History, Id, PhotoFile, Prediction, from_hex
from rcdh_keras.search.interface import WAITING, Index

# Present if all edits in the index have a history. The first two releases kept none.
KNOWS_SOURCES = "knows sources"
REMOVED, RENAMED, PATHS, UNUSED = "removed ", "renamed", "paths", "unused"
NO_CODE = np.zeros(0, np.uint8)


class Removal(NamedTuple):
    entry: Entry  # With its codes where they were kept, so that an undo needs no photo.
    by_a_person: bool  # Otherwise it was pruned.

    def text(self) -> str:
        entry = self.entry
        codes = entry.code, entry.look_code, entry.query_code
        kept = ["" if code is None else code.tobytes().hex() for code in codes]
        history = entry.history.text() if entry.history else ""
        said = entry.id, entry.labels, entry.file, history, self.by_a_person
        text = [] if (own := entry.text_code) is None else [own.tobytes().hex(), own.dtype.str]
        return json.dumps([*said, *kept, entry.prediction, *text])


def removal_of(notes: Mapping[str, str], id: Id) -> Removal | None:
    text = notes.get(f"{REMOVED}{id}")
    return _removal(text) if text else None


def removals(notes: Mapping[str, str]) -> list[Removal]:
    return [_removal(text) for key, text in notes.items() if key.startswith(REMOVED)]


def renames(notes: Mapping[str, str]) -> dict[str, str]:
    """From a label's spelling in sources and in the encoder to its name in the library."""
    return dict(json.loads(notes.get(RENAMED, "{}")))


def unused(notes: Mapping[str, str]) -> set[str]:
    return set(json.loads(notes.get(UNUSED, "[]")))


def labels_in_use(index: Index) -> list[str]:
    """Those that some photo has, also under the name that they had before a renaming."""
    gone, names = unused(index.notes), renames(index.notes)
    return [name for name in index.label_names if names.get(name, name) not in gone]


def paths(notes: Mapping[str, str]) -> dict[str, list[str]]:
    """For each label that has parents, its levels from the top down."""
    return dict(json.loads(notes.get(PATHS, "{}")))


def parents(notes: Mapping[str, str]) -> list[str]:
    return list(dict.fromkeys(level for path in paths(notes).values() for level in path[:-1]))


def below(notes: Mapping[str, str], parent: str) -> set[str]:
    """The labels anywhere under this one."""
    known = paths(notes)
    top = known.get(parent, [parent])
    under = (name for name, path in known.items() if parent in path[:-1] or path[: len(top)] == top)
    return set(under) - {parent}


def waiting_notice(notes: Mapping[str, str]) -> str | None:
    if count := int(notes.get(WAITING, 0)):
        return f"{count:,} photos wait for their codes, and are not found. Run `rcdh update`."
    return None


def _removal(text: str) -> Removal:
    id, labels, file, history, by_a_person, *kept = json.loads(text)
    code, look, query, prediction, *text_code = kept or ("", "", "", None)
    entry = Entry(id, _unpacked(code), labels, file and PhotoFile(*file))
    entry.look_code, entry.query_code = from_hex(look), from_hex(query)
    entry.prediction, entry.history = prediction and Prediction(*prediction), History.of(history)
    if text_code:
        entry.text_code = _unpacked(text_code[0]).view(text_code[1])
    return Removal(entry, by_a_person)


def _unpacked(code: str) -> np.ndarray:
    return np.frombuffer(bytes.fromhex(code), np.uint8)
