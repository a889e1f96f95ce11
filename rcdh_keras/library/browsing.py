"""Lists a library's photos and counts their labels, without a query."""

import heapq
import itertools
import json
import os
from collections.abc import Sequence
from typing import Any, NamedTuple

from rcdh_keras.catalogue.catalogue import IS_IN
from rcdh_keras.catalogue.filters import Filter
from rcdh_keras.errors import InputError
from rcdh_keras.library.lookup import described
from rcdh_keras.library.narrowing import narrowed
from rcdh_keras.library.store import Store
from rcdh_keras.search import notes
from rcdh_keras.search.in_folder.index import HammingIndex
from rcdh_keras.search.in_folder.survey import Survey
from rcdh_keras.search.interface import Id

MOST_IN_ORDER, _MOST_FOLDERS = 200_000, 2000


class Page(NamedTuple):
    photos: list[dict[str, Any]]
    cursor: str | None  # For the next page, if there may be one.


class Gallery:
    """The photos that pass some filters, or those of them that have no label."""

    def __init__(
        self, store: Store, labels: Sequence[str], untagged: bool, filters: Filter
    ) -> None:
        if untagged and labels:
            raise InputError("Give either `untagged` or `label`.")
        self._index, self._labels = narrowed(store, store.current.index(), labels, filters)
        self._untagged = untagged

    def at(self, start: int, count: int) -> list[dict[str, Any]]:
        return self._described(self._ids(start, count))

    def after(self, cursor: str, count: int) -> Page:
        """In the order of their ids, which no edit changes. Very many keep the index's order."""
        last, start = _read(cursor)
        if start is None and len(ids := self._ids(0, MOST_IN_ORDER + 1)) <= MOST_IN_ORDER:
            later = ids if last is None else (id for id in ids if _order(id) > _order(last))
            ids = heapq.nsmallest(count, later, _order)
            following: dict[str, Any] = {"after": ids[-1]} if ids else {}
        else:
            ids, following = self._ids(start or 0, count), {"at": (start or 0) + count}
        return Page(self._described(ids), json.dumps(following) if len(ids) == count else None)

    def label_counts(self) -> dict[str, int]:
        """A parent counts its children's photos too, except in Milvus."""
        index = self._index
        counts = index.label_counts(self._labels)
        if counts and isinstance(index, HammingIndex) and (parents := notes.parents(index.notes)):
            passing = (survey := Survey(index)).passing(self._labels)
            for name in parents:
                family = [name, *notes.below(index.notes, name)]
                counts[name] = int((survey.tagged(family) & passing).sum())
        return {name: count for name, count in counts.items() if count}

    def _ids(self, start: int, count: int) -> list[Id]:
        index = self._index
        return (
            index.untagged(start, count)
            if self._untagged
            else index.browse(start, count, self._labels)
        )

    def _described(self, ids: list[Id]) -> list[dict[str, Any]]:
        return [described(entry) for entry in self._index.get(ids) if entry]


def folders(store: Store) -> list[str]:
    """Those that hold photos, from below the one that holds them all. `Filter` takes each."""
    # It trims each path back to its last separator.
    query = f"SELECT DISTINCT rtrim(real, replace(real, ?, '')) FROM places WHERE {IS_IN}"
    found: list[list[str]] = []
    for part in store.parts():
        with part.reading(with_photos=False) as catalogue:
            paths = catalogue.column(f"{query} AND name = ''", os.sep)
        found += (path.split(os.sep)[:-1] for path in paths if path)
    levels = zip(*found, strict=False)
    shared = len(list(itertools.takewhile(lambda names: len(set(names)) == 1, levels)))
    below = {
        "/".join(path[shared:end]) for path in found for end in range(shared + 1, len(path) + 1)
    }
    return sorted(sorted(below, key=len)[:_MOST_FOLDERS])


def _order(id: Id) -> tuple[bool, Id]:
    return isinstance(id, str), id


def _read(cursor: str) -> tuple[Id | None, int | None]:
    try:
        found = json.loads(cursor or "{}")
        last, start = found.get("after"), found.get("at")
        if isinstance(last, Id | None) and (
            start is None or (isinstance(start, int) and 0 <= start < 2**40)
        ):
            return last, start
    except (ValueError, AttributeError, RecursionError):
        pass
    raise InputError("The cursor must be empty, or the one that came with the page before.")
