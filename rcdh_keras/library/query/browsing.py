"""Lists a library's photos and counts their labels, without a query."""

import heapq
import itertools
import json
import os
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

from rcdh_keras.data.labelling.names import folded
from rcdh_keras.errors import InputError
from rcdh_keras.library.catalogue.catalogue import IS_IN
from rcdh_keras.library.catalogue.filters import Filter
from rcdh_keras.library.query.lookup import described
from rcdh_keras.library.store import Store
from rcdh_keras.search import notes
from rcdh_keras.search.entry import Id
from rcdh_keras.search.in_folder.index import HammingIndex
from rcdh_keras.search.in_folder.whole_scan import WholeScan
from rcdh_keras.search.interface import Index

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
            passing = (scan := WholeScan(index)).passing(self._labels)
            for name in parents:
                family = [name, *notes.below(index.notes, name)]
                counts[name] = int((scan.tagged(family) & passing).sum())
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


# The part of an index that passes a search's filters.


def narrowed(
    store: Store, index: Index, labels: Sequence[str], filters: Filter
) -> tuple[Index, list[str]]:
    """That part, and the labels by which it must still be filtered."""
    lists, plain = [], []
    if filters.is_given():
        lists.append({id for part in store.parts() for id in _passing(part, filters)})
    for label in [labels] if isinstance(labels, str) else labels:
        name = _name(index, label)
        if children := notes.below(index.notes, name):
            family = [one for one in (name, *children) if one in index.label_names]
            lists.append({id for one in family for id in index.browse(0, len(index), [one])})
        else:
            plain.append(name)
    return index.among(list(set.intersection(*lists))) if lists else index, plain


def _name(index: Index, label: str) -> str:
    """As the library spells it."""
    if label in (renames := notes.renames(index.notes)) or label in index.label_names:
        return renames.get(label, label)
    known = [*index.label_names, *notes.parents(index.notes)]
    name = next((name for name in known if folded(name) == folded(str(label))), label)
    return renames.get(name, name)


def _passing(store: Store, filters: Filter) -> list[Id]:
    with store.reading() as catalogue:
        if filters.needs_metadata() and (unread := catalogue.count(f"picture = '' AND {IS_IN}")):
            warnings.warn(
                f"The date and rating of {unread:,} photos are not known, so they are left out. "
                "`rcdh update` reads them, if they have files.",
                stacklevel=4,
            )
        return filters.ids(catalogue)
