"""The part of an index that passes a search's filters."""

import warnings
from collections.abc import Sequence

from rcdh_keras.catalogue.catalogue import IS_IN
from rcdh_keras.catalogue.filters import Filter
from rcdh_keras.data.labelling.names import folded
from rcdh_keras.library.store import Store
from rcdh_keras.search import notes
from rcdh_keras.search.interface import Id, Index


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
