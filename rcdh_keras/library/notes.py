"""What a library keeps in its index's `notes`: removed photos and renamed labels."""

import json
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from rcdh_keras.search.history import History
from rcdh_keras.search.interface import Entry, Id, PhotoFile

# Present if all edits in the index have a history. An earlier release kept none.
KNOWS_SOURCES = "knows sources"
_REMOVED, _RENAMED = "removed ", "renamed"


class Removal(NamedTuple):
    id: Id
    labels: list[str]
    file: PhotoFile | None
    history: History | None
    by_a_person: bool  # Otherwise it was pruned, and it comes back with its file.

    @property
    def source_labels(self) -> list[str]:
        return list(self.history.source) if self.history else self.labels

    def as_note(self) -> dict[str, str | None]:
        history = self.history.text() if self.history else ""
        return {f"{_REMOVED}{self.id}": json.dumps([*self[:3], history, self.by_a_person])}


def removed(entries: Iterable[Entry], by_a_person: bool) -> dict[str, str | None]:
    notes = (Removal(e.id, e.labels, e.file, e.history, by_a_person).as_note() for e in entries)
    return {key: text for note in notes for key, text in note.items()}


def forgotten(ids: Iterable[Id]) -> dict[str, str | None]:
    return {f"{_REMOVED}{id}": None for id in ids}


def removals(notes: Mapping[str, str]) -> list[Removal]:
    parsed = (json.loads(text) for key, text in notes.items() if key.startswith(_REMOVED))
    return [
        Removal(id, labels, file and PhotoFile(*file), History.of(history), by_a_person)
        for id, labels, file, history, by_a_person in parsed
    ]


def renames(notes: Mapping[str, str]) -> dict[str, str]:
    """From a label's name in sources and in the encoder to its name in the library."""
    return dict(json.loads(notes.get(_RENAMED, "{}")))


def renamed(notes: Mapping[str, str], old: str, new: str) -> dict[str, str | None]:
    names = {old: new} | {was: new if now == old else now for was, now in renames(notes).items()}
    return {_RENAMED: json.dumps({was: now for was, now in names.items() if was != now})}
