"""The log of changes, and their undoing."""

import dataclasses
import datetime
import json
import time
import warnings
from typing import Any

from rcdh_keras.catalogue import editing
from rcdh_keras.catalogue.catalogue import IS_IN, Catalogue, Shown
from rcdh_keras.catalogue.editing import Edit
from rcdh_keras.catalogue.records import EARLIER, IN, REMOVED, Change, Label, Place, listed
from rcdh_keras.errors import InputError, some
from rcdh_keras.search.entry import Id


@dataclasses.dataclass
class Undo:
    """The steps that undo a change, which name places by their numbers."""

    edits: list[Any] = dataclasses.field(default_factory=list)  # A place, and an `Edit`'s lists.
    states: list[Any] = dataclasses.field(default_factory=list)  # A place, and its state.
    labels: list[Any] = dataclasses.field(default_factory=list)  # `Label`s.

    def keep_labels(self, catalogue: Catalogue, place: Place, was: Shown) -> None:
        """Call it after the change."""
        if names := editing.differing(was, catalogue.shown(place)):
            self.edits.append([place.number, *editing.back_to(place, was, names)[1:]])

    def edit(self, catalogue: Catalogue, place: Place, edit: Edit) -> Edit:
        was, back = catalogue.shown(place), editing.apply(catalogue, place, edit)
        self.keep_labels(catalogue, place, was)
        return back

    def set_state(self, catalogue: Catalogue, place: Place, state: int) -> Place:
        self.states.append([place.number, place.state])
        if state == IN:
            place = place._replace(id=catalogue.free_id(place), waiting=True)
        return catalogue.store(place._replace(state=state))

    def log(self, catalogue: Catalogue, what: str, by_a_person: bool = True) -> int:
        """The change's number, or 0 if nothing has changed."""
        if not (self.edits or self.states or self.labels):
            return 0
        numbers = list(dict.fromkeys(step[0] for step in self.edits + self.states))
        ids = some(str(place.id) for place in catalogue.among(Place, "number", numbers[:3]))
        more = f" and {len(numbers) - 3:,} more" if len(numbers) > 3 else ""
        what = what if self.labels else f"{what} {ids}{more}"
        number, steps = catalogue.next_number(Change), json.dumps(vars(self))
        catalogue.put(Change(number, time.time_ns(), what, steps, by_a_person))
        return number


def recent(catalogue: Catalogue, count: int) -> list[dict[str, Any]]:
    return list(map(described, catalogue.all(Change, "1 ORDER BY number DESC LIMIT ?", count)))


def described(change: Change) -> dict[str, Any]:
    when = datetime.datetime.fromtimestamp(change.time // 10**9).astimezone().isoformat()
    return {
        "number": change.number,
        "time": when,
        "what": change.what,
        "undone": bool(change.undone),
    }


def chosen(catalogue: Catalogue, number: int | None) -> Change:
    """By default the last change that a person made and has not undone."""
    if number is None:
        change = catalogue.first(Change, "by_a_person AND NOT undone ORDER BY number DESC")
    else:
        change = catalogue.get(Change, number) if 0 < number < 2**63 else None
    if change is None:
        which = "left to undo" if number is None else f"with the number {number}"
        raise InputError(f"There is no change {which}. `rcdh undo INDEX --list` shows them.")
    if change.undone:
        raise InputError(f"Change {change.number} is undone. To redo it, undo {change.undone}.")
    return change


def ids_of(catalogue: Catalogue, change: Change) -> list[Id]:
    """Of the photos that it concerns. Empty for a renaming, which may concern any."""
    steps = Undo(**json.loads(change.undo))
    numbers = () if steps.labels else (step[0] for step in steps.edits + steps.states)
    return [place.id for place in catalogue.among(Place, "number", numbers)]


def undo(catalogue: Catalogue, change: Change) -> dict[str, Any]:
    """An undo is a change too."""
    steps, redo = Undo(**json.loads(change.undo)), Undo()
    if steps.labels:
        put_labels(catalogue, list(map(Label._make, steps.labels)), redo)
    for place_number, state in reversed(steps.states):
        _put_state_back(catalogue, place_number, state, redo)
    for place_number, *lists in reversed(steps.edits):
        if place := catalogue.get(Place, place_number):
            redo.edit(catalogue, place, Edit(place.id, *lists))
    logged = redo.log(catalogue, f"Undid change {change.number}", by_a_person=False)
    catalogue.put(change := change._replace(undone=logged or change.number))
    return described(change)


def put_labels(catalogue: Catalogue, rows: list[Label], undo: Undo) -> None:
    """Give these spellings their names, and have the index follow."""
    present = {row.spelling: catalogue.labels.learn(row.spelling) for row in rows}
    undo.labels += [row._replace(name=present[row.spelling]) for row in rows]
    catalogue.labels.put(rows)
    catalogue.make_due(place.id for place in concerned(catalogue, list(present)))


def concerned(catalogue: Catalogue, spellings: list[str]) -> list[Place]:
    """At least the places of which one of these was said, by anyone."""
    places: dict[int, Place] = {}
    for text in map(json.dumps, spellings):
        where = "instr(said, ?1) OR instr(replaced, ?1) OR photo IN "
        where += "(SELECT number FROM photos WHERE instr(verdicts, ?1))"
        places |= {place.number: place for place in catalogue.each(Place, where, text)}
    return list(places.values())


def restore_replaced(catalogue: Catalogue) -> int:
    places, undo = catalogue.all(Place, f"replaced != '' AND {IS_IN}"), Undo()
    for place in places:
        undo.edit(catalogue, place, editing.to_labels(catalogue, place, listed(place.replaced)))
        catalogue.store(place._replace(replaced=""))
    undo.log(catalogue, "Restored the labels of")
    return len(places)


def remove(catalogue: Catalogue, places: list[Place]) -> None:
    undo = Undo()
    for place in places:
        undo.set_state(catalogue, place, REMOVED)
    undo.log(catalogue, "Removed")


def _put_state_back(catalogue: Catalogue, number: int, state: int, redo: Undo) -> None:
    place = catalogue.get(Place, number)
    if place is None or place.state in (state, EARLIER):
        return
    other = f"real = ? AND picture != ? AND {IS_IN}"
    if state == IN and place.real and catalogue.first(Place, other, place.real, place.picture):
        warnings.warn(
            f"{place.id} stays out, since another photo now lies at {place.path}. Its edits come "
            "back with its file.",
            stacklevel=2,
        )
    else:
        redo.set_state(catalogue, place, state)
