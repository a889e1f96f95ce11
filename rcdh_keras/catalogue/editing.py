"""A person's changes to a photo's labels."""

import time
from collections.abc import Sequence
from typing import NamedTuple

from rcdh_keras.catalogue.catalogue import Catalogue, Shown
from rcdh_keras.catalogue.records import NO, UNKNOWN, YES, Place, listed
from rcdh_keras.errors import InputError, some
from rcdh_keras.search.entry import Id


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


def apply(catalogue: Catalogue, place: Place, edit: Edit) -> Edit:
    """Returns the edit that undoes it."""
    add, remove, forget = (list(dict.fromkeys(map(catalogue.labels.learn, x))) for x in edit[1:])
    named = [*add, *remove, *forget]
    if len(set(named)) < len(named):
        twice = {name for name in named if named.count(name) > 1}
        raise InputError(f"An edit says two things about {some(sorted(twice))}.")
    photo, said = catalogue.photo(place), catalogue.labels.names(listed(place.said))
    verdicts, undo = catalogue.verdicts(photo), back_to(place, catalogue.shown(place, photo), named)
    verdicts = {
        n: one for n, one in verdicts.items() if n not in named or (n in add and one == YES)
    }
    verdicts |= {name: YES for name in add if name not in said}
    verdicts |= dict.fromkeys(remove, NO) | {name: UNKNOWN for name in forget if name in said}
    catalogue.judge(place.photo, verdicts, time.time_ns())
    return undo


def to_labels(catalogue: Catalogue, place: Place, labels: Sequence[str]) -> Edit:
    names = catalogue.labels.names(labels)
    return Edit(place.id, labels, [n for n in catalogue.shown(place).labels if n not in names])


def back_to(place: Place, was: Shown, names: Sequence[str]) -> Edit:
    """The edit that makes these labels as they were."""
    return Edit(
        place.id,
        [name for name in names if name in was.labels],
        [name for name in names if name in was.absent],
        [name for name in names if name not in was.labels and name not in was.absent],
    )


def differing(was: Shown, now: Shown) -> list[str]:
    return sorted(set(was.labels) ^ set(now.labels) | set(was.absent) ^ set(now.absent))
