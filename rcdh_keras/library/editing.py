"""A person's changes to an entry's labels."""

import time
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from rcdh_keras.errors import InputError, some
from rcdh_keras.search.history import History
from rcdh_keras.search.interface import Entry, Id


class Edit(NamedTuple):
    """What a person says about one photo.

    Attributes:
        id: The photo's.
        add: Labels that it shows.
        remove: Labels that it does not show. They are no longer suggested or predicted for it.
        forget: Labels about which nothing is said any more.
    """

    id: Id
    add: Sequence[str] = ()
    remove: Sequence[str] = ()
    forget: Sequence[str] = ()


def edited(entry: Entry, edit: Edit) -> tuple[Entry, Edit]:
    """The new entry, and the edit that undoes it."""
    named = [*edit.add, *edit.remove, *edit.forget]
    if twice := {name for name in named if named.count(name) > 1}:
        raise InputError(f"An edit says two things about {some(sorted(twice))}.")
    was, was_absent = entry.labels, entry.absent_labels
    labels = _once([*(name for name in was if name in edit.add or name not in named), *edit.add])
    absent = _once([*(name for name in was_absent if name not in named), *edit.remove])
    history = History(tuple(was)) if entry.history is None else entry.history
    history = history._replace(absent=absent, edited=time.time_ns())
    undo = Edit(
        entry.id,
        [name for name in named if name in was],
        [name for name in named if name in was_absent],
        [name for name in named if name not in was and name not in was_absent],
    )
    return entry.changed(labels=list(labels), history=history), undo


def to_labels(entry: Entry, labels: Sequence[str]) -> Edit:
    return Edit(entry.id, labels, [name for name in entry.labels if name not in labels])


def restored(entry: Entry) -> Entry | None:
    """With the labels that a source replaced; None if there are none."""
    if entry.history is None or entry.history.replaced is None:
        return None
    edit = to_labels(entry, entry.history.replaced)
    return edited(entry.changed(history=entry.history._replace(replaced=None)), edit)[0]


def renamed(
    labels: list[str], past: History | None, old: str, new: str
) -> tuple[list[str], History | None]:
    """If `new` is there already, the two merge."""

    def names(own: Iterable[str]) -> tuple[str, ...]:
        return _once(new if name == old else name for name in own)

    labels = list(names(labels))
    if past is None:
        return labels, None
    absent = tuple(name for name in names(past.absent) if name not in labels)
    replaced = None if past.replaced is None else names(past.replaced)
    return labels, past._replace(source=names(past.source), absent=absent, replaced=replaced)


def _once(names: Iterable[str]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(names))
