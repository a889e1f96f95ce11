"""A person's edits and removals, their log, and their undoing."""

import dataclasses
import datetime
import json
import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar, cast

import xxhash

from rcdh_keras.data.labelling.names import folded
from rcdh_keras.errors import InputError, some
from rcdh_keras.library.catalogue.catalogue import IS_IN, Catalogue, Shown
from rcdh_keras.library.catalogue.records import (
    EARLIER,
    IN,
    NO,
    REMOVED,
    UNKNOWN,
    YES,
    Change,
    Fact,
    FileRecord,
    Label,
    listed,
)
from rcdh_keras.search.entry import Id

T = TypeVar("T")
_REQUEST, _REMOVED, _PHOTOS_NAMED = "request ", "Removed", 3


# A person's changes to a photo's labels.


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


def apply(catalogue: Catalogue, record: FileRecord, edit: Edit) -> Edit:
    """Returns the edit that undoes it."""
    add, remove, forget = (list(dict.fromkeys(map(catalogue.labels.learn, x))) for x in edit[1:])
    named = [*add, *remove, *forget]
    if len(set(named)) < len(named):
        twice = {name for name in named if named.count(name) > 1}
        raise InputError(f"An edit says two things about {some(sorted(twice))}.")
    photo, said = catalogue.photo(record), catalogue.labels.names(listed(record.said))
    verdicts, undo = (
        catalogue.verdicts(photo),
        back_to(record, catalogue.shown(record, photo), named),
    )
    verdicts = {
        n: one for n, one in verdicts.items() if n not in named or (n in add and one == YES)
    }
    verdicts |= {name: YES for name in add if name not in said}
    verdicts |= dict.fromkeys(remove, NO) | {name: UNKNOWN for name in forget if name in said}
    catalogue.judge(record.photo, verdicts, time.time_ns())
    return undo


def to_labels(catalogue: Catalogue, record: FileRecord, labels: Sequence[str]) -> Edit:
    names = catalogue.labels.names(labels)
    return Edit(record.id, labels, [n for n in catalogue.shown(record).labels if n not in names])


def back_to(record: FileRecord, was: Shown, names: Sequence[str]) -> Edit:
    """The edit that makes these labels as they were."""
    return Edit(
        record.id,
        [name for name in names if name in was.labels],
        [name for name in names if name in was.absent],
        [name for name in names if name not in was.labels and name not in was.absent],
    )


def differing(was: Shown, now: Shown) -> list[str]:
    return sorted(set(was.labels) ^ set(now.labels) | set(was.absent) ^ set(now.absent))


# The log of changes, and their undoing.


@dataclasses.dataclass
class Undo:
    """The steps that undo a change, which name records by their numbers."""

    edits: list[Any] = dataclasses.field(default_factory=list)  # A record, and an `Edit`'s lists.
    states: list[Any] = dataclasses.field(default_factory=list)  # A record, and its state.
    labels: list[Any] = dataclasses.field(default_factory=list)  # `Label`s.

    def keep_labels(self, catalogue: Catalogue, record: FileRecord, was: Shown) -> None:
        """Call it after the change."""
        if names := differing(was, catalogue.shown(record)):
            self.edits.append([record.number, *back_to(record, was, names)[1:]])

    def edit(self, catalogue: Catalogue, record: FileRecord, edit: Edit) -> Edit:
        was, back = catalogue.shown(record), apply(catalogue, record, edit)
        self.keep_labels(catalogue, record, was)
        return back

    def set_state(self, catalogue: Catalogue, record: FileRecord, state: int) -> FileRecord:
        self.states.append([record.number, record.state])
        if state == IN:
            record = record._replace(id=catalogue.free_id(record), waiting=True)
        return catalogue.store(record._replace(state=state))

    def log(self, catalogue: Catalogue, what: str, by_a_person: bool = True) -> int:
        """The change's number, or 0 if nothing has changed."""
        if not (self.edits or self.states or self.labels):
            return 0
        numbers = list(dict.fromkeys(step[0] for step in self.edits + self.states))
        ids = some(
            record.name or str(record.id)
            for record in catalogue.among(FileRecord, "number", numbers[:_PHOTOS_NAMED])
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
        "photos": [record.id for record in catalogue.among(FileRecord, "number", numbers, IS_IN)],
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
    return [record.id for record in catalogue.among(FileRecord, "number", numbers)]


def undo(catalogue: Catalogue, change: Change) -> dict[str, Any]:
    """An undo is a change too."""
    steps, redo = Undo(**json.loads(change.undo)), Undo()
    if steps.labels:
        put_labels(catalogue, list(map(Label._make, steps.labels)), redo)
    for place_number, state in reversed(steps.states):
        _put_state_back(catalogue, place_number, state, redo)
    for place_number, *lists in reversed(steps.edits):
        if record := catalogue.get(FileRecord, place_number):
            redo.edit(catalogue, record, Edit(record.id, *lists))
    logged = redo.log(catalogue, f"Undid change {change.number}", by_a_person=False)
    catalogue.put(change := change._replace(undone=logged or change.number))
    return described(catalogue, change)


def put_labels(catalogue: Catalogue, rows: list[Label], undo: Undo) -> None:
    """Give these spellings their names, and have the index follow."""
    present = {row.spelling: catalogue.labels.learn(row.spelling) for row in rows}
    undo.labels += [row._replace(name=present[row.spelling]) for row in rows]
    catalogue.labels.put(rows)
    catalogue.make_due(record.id for record in concerned(catalogue, list(present)))


def concerned(catalogue: Catalogue, spellings: list[str]) -> list[FileRecord]:
    """At least the records of which one of these was said, by anyone."""
    records: dict[int, FileRecord] = {}
    for text in map(json.dumps, spellings):
        where = "instr(said, ?1) OR instr(replaced, ?1) OR photo IN "
        where += "(SELECT number FROM photos WHERE instr(verdicts, ?1))"
        records |= {record.number: record for record in catalogue.each(FileRecord, where, text)}
    return list(records.values())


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
    records, undo = catalogue.all(FileRecord, f"replaced != '' AND {IS_IN}"), Undo()
    for record in records:
        undo.edit(catalogue, record, to_labels(catalogue, record, listed(record.replaced)))
        catalogue.store(record._replace(replaced=""))
    undo.log(catalogue, "Restored the labels of")
    return len(records)


def remove(catalogue: Catalogue, records: list[FileRecord]) -> None:
    undo = Undo()
    for record in records:
        undo.set_state(catalogue, record, REMOVED)
    undo.log(catalogue, _REMOVED)


def _put_state_back(catalogue: Catalogue, number: int, state: int, redo: Undo) -> None:
    record = catalogue.get(FileRecord, number)
    if record is None or record.state in (state, EARLIER):
        return
    other = f"real = ? AND picture != ? AND {IS_IN}"
    if (
        state == IN
        and record.real
        and catalogue.first(FileRecord, other, record.real, record.picture)
    ):
        warnings.warn(
            f"{record.id} stays out, since another photo now lies at {record.path}. Its edits come "
            "back with its file.",
            stacklevel=2,
        )
    else:
        redo.set_state(catalogue, record, state)
