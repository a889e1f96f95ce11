"""The log of changes, and their undoing."""

import dataclasses
import datetime
import json
import time
import warnings
from collections.abc import Callable
from typing import Any, TypeVar, cast

import xxhash

from rcdh_keras.catalogue import editing
from rcdh_keras.catalogue.catalogue import IS_IN, Catalogue, Shown
from rcdh_keras.catalogue.editing import Edit
from rcdh_keras.catalogue.records import EARLIER, IN, REMOVED, Change, Fact, Label, Place, listed
from rcdh_keras.data.labelling.names import folded
from rcdh_keras.errors import InputError, some
from rcdh_keras.search.entry import Id

T = TypeVar("T")
_REQUEST, _REMOVED, _PHOTOS_NAMED = "request ", "Removed", 3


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
        ids = some(
            place.name or str(place.id)
            for place in catalogue.among(Place, "number", numbers[:_PHOTOS_NAMED])
        )
        more = f" and {rest:,} more" if (rest := len(numbers) - _PHOTOS_NAMED) > 0 else ""
        what = what if self.labels else f"{what} {ids}{more}"
        number, steps = catalogue.next_number(Change), json.dumps(vars(self))
        catalogue.put(Change(number, time.time_ns(), what, steps, by_a_person))
        return number


def once(catalogue: Catalogue, key: str | None, request: Any, make: Callable[[], T]) -> T:
    """A request with a key is carried out only the first time. Later it gets the same result.

    Args:
        request: All that it asks for, in a form that JSON holds.
    """
    if key is None:
        return make()
    digest = xxhash.xxh3_128_hexdigest(json.dumps(request, default=str).encode())
    if is_done(catalogue, key):
        _, result, *earlier = json.loads(catalogue.fact(f"{_REQUEST}{key}"))
        if earlier and earlier != [digest]:  # Catalogues were begun without digests.
            raise InputError(
                f"The key {key[:200]!r} was used for another request, so this one was not carried "
                "out. Give each write a key of its own."
            )
        return cast(T, result)
    number, result = catalogue.next_number(Change), make()
    is_logged = catalogue.next_number(Change) > number
    catalogue.put(
        Fact(f"{_REQUEST}{key}", json.dumps([number if is_logged else 0, result, digest]))
    )
    return result


def is_done(catalogue: Catalogue, key: str) -> bool:
    return bool(catalogue.fact(f"{_REQUEST}{key}"))


def made_by(catalogue: Catalogue, key: str) -> int:
    """The number of the change that a request made, or 0."""
    return int(json.loads(catalogue.fact(f"{_REQUEST}{key}", "[0]"))[0])


def recent(catalogue: Catalogue, count: int, removals: bool = False) -> list[dict[str, Any]]:
    """With `removals`, only those that can still be undone."""
    where = f"what LIKE '{_REMOVED} %' AND NOT undone" if removals else "1"
    changes = catalogue.all(Change, f"{where} ORDER BY number DESC LIMIT ?", count)
    return [described(catalogue, change) for change in changes]


def described(catalogue: Catalogue, change: Change) -> dict[str, Any]:
    steps = Undo(**json.loads(change.undo))
    labels = (name for _, *lists in steps.edits for names in lists for name in names)
    numbers = [step[0] for step in (steps.edits + steps.states)[:_PHOTOS_NAMED]]
    when = datetime.datetime.fromtimestamp(change.time // 10**9).astimezone().isoformat()
    return {
        "number": change.number,
        "time": when,
        "what": change.what,
        "undone": bool(change.undone),
        "labels": catalogue.labels.names(labels),
        "photos": [place.id for place in catalogue.among(Place, "number", numbers, IS_IN)],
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
    return described(catalogue, change)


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


def respell_if_undone(catalogue: Catalogue, spelling: str) -> None:
    """A label that is left only in the log gives up its spelling."""
    name, labels = catalogue.labels.name(spelling), catalogue.labels
    if name == spelling or folded(name) != folded(spelling):
        return
    in_the_log = catalogue.first(Change, "instr(undo, ?)", json.dumps(name))
    if in_the_log and not concerned(catalogue, [row.spelling for row in labels.rows(name)]):
        labels.learn(spelling)
        labels.put([row._replace(name=spelling) for row in labels.rows(name)])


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
    undo.log(catalogue, _REMOVED)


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
