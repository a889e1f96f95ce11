"""The writes that change labels and read no photo. The caller holds the index for writing."""

from collections.abc import Callable, Sequence

from rcdh_keras.errors import InputError
from rcdh_keras.library import editing, entries, notes
from rcdh_keras.library.editing import Edit
from rcdh_keras.library.writer import Writer
from rcdh_keras.models.encoder import Encoder
from rcdh_keras.search.interface import Entry, Index

OpenEncoder = Callable[[], Encoder]  # Called only if a code must be made again.


def apply(index: Index, encoder: OpenEncoder, edits: Sequence[Edit]) -> list[Edit]:
    """All of them, or none if one is wrong. Returns the edits that undo them."""
    found = entries.found(index, [edit.id for edit in edits])
    now = dict(zip(dict.fromkeys(str(edit.id) for edit in edits), found, strict=True))
    undo = []
    for id, *lists in edits:
        checked = Edit(id, *(entries.checked_labels(index, names) for names in lists))
        now[str(id)], back = editing.edited(now[str(id)], checked)
        undo.append(back)
    _store(index, encoder, list(now.values()))
    return undo[::-1]


def rename(index: Index, encoder: OpenEncoder, old: str, new: str) -> int:
    (new,) = entries.checked_labels(index, [new])
    if old not in index.label_names and old not in notes.renames(index.notes).values():
        index.browse(0, 1, [old])  # Refuses it, and names the labels.
    if old == new:
        raise InputError(f"{old!r} is called so already.")
    if (meant := notes.renames(index.notes).get(new, old)) != old:
        raise InputError(f"{new!r} still stands for {meant!r} in sources. Choose another name.")
    changed, count = [], 0
    for entry in index.entries():
        labels, history = editing.renamed(entry.labels, entry.history, old, new)
        if (labels, history) != (entry.labels, entry.history):
            changed.append(entry.changed(labels=labels, history=history))
            count += old in entry.labels
    changes = notes.renamed(index.notes, old, new)
    for removal in notes.removals(index.notes):
        labels, history = editing.renamed(removal.labels, removal.history, old, new)
        changes |= removal._replace(labels=labels, history=history).as_note()
    if changed and any(entry.prediction for entry in changed):
        encoder()  # If it is missing, nothing is half done.
    index.note(changes)
    _store(index, encoder, changed)
    return count


def restore(index: Index, encoder: OpenEncoder) -> int:
    changed = list(filter(None, map(editing.restored, index.entries())))
    _store(index, encoder, changed)
    return len(changed)


def _store(index: Index, encoder: OpenEncoder, changed: list[Entry]) -> None:
    labels = sorted({name for entry in changed for name in entry.labels})
    coding = encoder() if any(entry.prediction for entry in changed) else None
    Writer(index, coding, entries.as_source(index, labels)).store(changed)
