"""A person's edits, removals and renames; the list of changes; and their undoing."""

import datetime
import itertools
import json
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar, cast

import xxhash

from rcdh_keras.data.labelling.names import folded
from rcdh_keras.errors import InputError, some
from rcdh_keras.library.catalogue.catalogue import IS_IN, Catalogue
from rcdh_keras.library.catalogue.log import PHOTOS_NAMED, Draft
from rcdh_keras.library.catalogue.records import (
    EARLIER,
    IN,
    IS_GONE,
    NO,
    OF_A_FILE,
    OF_A_LABEL,
    OF_A_NAME,
    OF_A_SOURCE,
    PRUNED,
    REMOVED,
    UNKNOWN,
    YES,
    Change,
    Fact,
    FileRecord,
    Statement,
)
from rcdh_keras.search.entry import Id

T = TypeVar("T")
REQUEST, UNDID = "request ", "Undid change"
RELABELLED, OVERRULED = "A source relabelled", "A source overruled"
_STANDS = "NOT EXISTS (SELECT 1 FROM changes AS later WHERE later.undoes = changes.id)"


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


def apply(catalogue: Catalogue, draft: Draft, record: FileRecord, edit: Edit) -> Edit:
    """Returns the edit that undoes it."""
    lists = [list(dict.fromkeys(map(catalogue.labels.learn, names))) for names in edit[1:]]
    named, was = list(itertools.chain(*lists)), catalogue.shown(record)
    if twice := {name for name in named if named.count(name) > 1}:
        raise InputError(f"An edit says two things about {some(sorted(twice))}.")
    verdicts = zip(lists, (YES, NO, UNKNOWN), strict=True)
    draft.judge(record, {name: verdict for names, verdict in verdicts for name in names})
    return Edit(
        record.id,
        [name for name in named if name in was.labels],
        [name for name in named if name in was.absent],
        [name for name in named if name not in was.labels and name not in was.absent],
    )


def rename(catalogue: Catalogue, old: str, new: str) -> int:
    """Merges the two if `new` exists. Returns how many photos had `old`."""
    labels = catalogue.labels
    if not labels.knows(old):
        known = some(sorted(set(catalogue.column("SELECT name FROM labels"))), 20) or "none"
        raise InputError(f"The index has no label {old!r}. Its labels: {known}")
    old, meant = labels.name(old), labels.name(new)
    if old == new:
        raise InputError(f"{old!r} is called so already.")
    if meant != old and folded(meant) != folded(new):
        raise InputError(f"{new!r} still stands for {meant!r} in sources. Choose another name.")
    records = catalogue.concerned(labels.spellings(old))
    count = sum(one.state == IN and old in catalogue.shown(one).labels for one in records)
    # An undo takes later uses of a name that is new along.
    (draft := Draft(catalogue)).call(
        [(old, new, old), (new, new, meant if labels.knows(new) else old)]
    )
    draft.close(f"Renamed {old} to {new}")
    return count


def respell_if_undone(catalogue: Catalogue, spelling: str) -> None:
    """A label that is left only in the log gives up its spelling."""
    name = catalogue.labels.name(spelling)
    if name != spelling and folded(name) == folded(spelling):
        records = catalogue.concerned(catalogue.labels.spellings(name))
        if records and not any(name in itertools.chain(*catalogue.shown(one)) for one in records):
            Draft(catalogue).call([(spelling, spelling, name)])


def hand_over(catalogue: Catalogue, records: list[FileRecord]) -> None:
    """Give each what people said of the picture that last lay at its path."""
    draft, where = Draft(catalogue), f"real = ? AND state = {PRUNED} ORDER BY number DESC"
    for record in records:
        earlier = catalogue.photos_of(catalogue.all(FileRecord, where, record.real)).values()
        if not (photo := next((one for one in earlier if one.is_edited), None)):
            raise InputError(f"No earlier picture with edits has lain at the path of {record.id}.")
        draft.judge_spellings(record, json.loads(photo.verdicts))
    draft.close("Handed earlier edits to")


def once(catalogue: Catalogue, key: str | None, request: Any, make: Callable[[], T]) -> T:
    """A request with a key is carried out only the first time. Later it gets the same result.

    Args:
        request: All that it asks for, in a form that JSON holds.
    """
    if key is None:
        return make()
    digest = xxhash.xxh3_128_hexdigest(json.dumps(request, default=str).encode())
    if is_done(catalogue, key):
        _, result, *earlier = json.loads(catalogue.fact(f"{REQUEST}{key}"))
        if earlier and earlier != [digest]:  # Catalogues were begun without digests.
            raise InputError(
                f"The key {key[:200]!r} was used for another request, so this one was not carried "
                "out. Give each write a key of its own."
            )
        return cast(T, result)
    number, result = catalogue.next_number(Change), make()
    is_logged = catalogue.next_number(Change) > number
    catalogue.put(Fact(f"{REQUEST}{key}", json.dumps([number if is_logged else 0, result, digest])))
    return result


def is_done(catalogue: Catalogue, key: str) -> bool:
    return bool(catalogue.fact(f"{REQUEST}{key}"))


def made_by(catalogue: Catalogue, key: str) -> int:
    """The number of the change that a request made, or 0."""
    return int(json.loads(catalogue.fact(f"{REQUEST}{key}", "[0]"))[0])


def recent(catalogue: Catalogue, count: int, removals: bool = False) -> list[dict[str, Any]]:
    """With `removals`, only those that took photos out and can still be undone."""
    removing = f"SELECT change FROM log WHERE kind = '{OF_A_FILE}' AND value = '{IS_GONE}'"
    where = f"id IN ({removing}) AND {_STANDS}" if removals else "1"
    changes = catalogue.all(Change, f"{where} ORDER BY number DESC LIMIT ?", count)
    return [described(catalogue, change) for change in changes]


def described(catalogue: Catalogue, change: Change) -> dict[str, Any]:
    said = [one for one in _statements(catalogue, change) if one.place and one.value != one.was]
    numbers = list(dict.fromkeys(one.place for one in said))[:PHOTOS_NAMED]
    when = datetime.datetime.fromtimestamp(change.time // 10**9).astimezone().isoformat()
    what = change.what
    if undone := catalogue.first(Change, "id = ?", change.undoes):
        what = what.replace(UNDID, f"{UNDID} {undone.number}", 1)  # Each library has its numbers.
    return {
        "number": change.number,
        "time": when,
        "what": what,
        "undone": bool(catalogue.first(Change, "undoes = ?", change.id)),
        "labels": catalogue.labels.names(one.label for one in said if one.label),
        "photos": [record.id for record in catalogue.among(FileRecord, "number", numbers, IS_IN)],
    }


def chosen(catalogue: Catalogue, number: int | None) -> Change:
    """By default the last change that a person made and has not undone."""
    if number is None:
        change = catalogue.first(Change, f"by_a_person AND {_STANDS} ORDER BY number DESC")
    else:
        change = catalogue.get(Change, number) if 0 < number < 2**63 else None
    if change is None:
        which = "left to undo" if number is None else f"with the number {number}"
        raise InputError(f"There is no change {which}. `rcdh undo INDEX --list` shows them.")
    if undoing := catalogue.first(Change, "undoes = ?", change.id):
        raise InputError(f"Change {change.number} is undone. To redo it, undo {undoing.number}.")
    return change


def ids_of(catalogue: Catalogue, change: Change) -> list[Id]:
    """Of the photos that it concerns. Empty for a renaming, which may concern any."""
    numbers = dict.fromkeys(one.place for one in _statements(catalogue, change))
    return [record.id for record in catalogue.among(FileRecord, "number", numbers)]


def undo(catalogue: Catalogue, change: Change) -> dict[str, Any]:
    """Says the opposite of each of its statements. An undo is a change too."""
    draft = Draft(catalogue)
    for one in reversed(_statements(catalogue, change)):
        if one.kind == OF_A_NAME:
            draft.call([(one.label, one.was, one.value)])
        elif (record := catalogue.get(FileRecord, one.place)) is None:
            continue
        elif one.kind == OF_A_LABEL:
            draft.judge_spellings(record, {one.label: one.was})
        elif one.kind == OF_A_SOURCE:
            draft.judge(record, {catalogue.labels.name(one.label): one.was})
        else:
            out = REMOVED if one.kind == OF_A_FILE else PRUNED
            _put_state_back(catalogue, draft, record, out if one.was == IS_GONE else IN)
    draft.close(UNDID, by_a_person=False, undoes=change.id)
    return described(catalogue, change)


def restore_overruled(catalogue: Catalogue) -> int:
    """Returns for how many photos."""
    changes = catalogue.all(Change, f"what LIKE '{OVERRULED} %' AND {_STANDS} ORDER BY number DESC")
    for change in changes:
        undo(catalogue, change)
    return len({id for change in changes for id in ids_of(catalogue, change)})


def _statements(catalogue: Catalogue, change: Change) -> list[Statement]:
    return catalogue.all(Statement, "change = ? ORDER BY id", change.id)


def _put_state_back(catalogue: Catalogue, draft: Draft, record: FileRecord, state: int) -> None:
    other = f"real = ? AND real != '' AND picture != ? AND {IS_IN}"
    if record.state == EARLIER or (record.state, state) == (REMOVED, PRUNED):
        return
    if state == IN and catalogue.first(FileRecord, other, record.real, record.picture):
        warnings.warn(
            f"{record.id} stays out, since another photo now lies at {record.path}. Its edits come "
            "back with its file.",
            stacklevel=2,
        )
    else:
        draft.set_state(record, state)
