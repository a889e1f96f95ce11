"""Labels that have parents. They go by their own name, unless two parents have one of that name."""

import collections
import warnings
from collections.abc import Iterable

from rcdh_keras.data.labelling.names import label
from rcdh_keras.errors import some

_MARK = "\x1f"  # Between the levels, until the whole source has been read.


def joined(*levels: str) -> str:
    return _MARK.join(filter(None, (label(str(level)) for level in levels)))


def has_parent(name: str) -> bool:
    return _MARK in name


def leaf(name: str) -> str:
    return name.rpartition(_MARK)[2]


def levels(name: str) -> tuple[str, ...]:
    return tuple(name.split(_MARK))


def parent(name: str) -> str:
    return name.rpartition(_MARK)[0]


def told_apart(names: Iterable[str], source: object) -> dict[str, str]:
    """Each label's final name. A warning lists those that keep their parents."""
    final, alike = {name: leaf(name) for name in names}, collections.defaultdict(list)
    for name in filter(has_parent, final):
        alike[leaf(name)].append(name.split(_MARK))
    apart = []
    for paths in (paths for paths in alike.values() if len(paths) > 1):
        start = 0  # Parents that all of them have tell nothing apart.
        while len({path[start] for path in paths}) == 1 and min(map(len, paths)) > start + 2:
            start += 1
        for path in paths:
            apart.append("/".join(path[start:]))
            final[_MARK.join(path)] = apart[-1]
    if apart:
        warnings.warn(
            f"{source}: these labels share a name under different parents, and are kept apart: "
            f"{some(sorted(apart))}.",
            stacklevel=2,
        )
    return final
