"""All of a library's labels. While the index is damaged or behind, the catalogue gives them."""

import collections

from rcdh_keras.data import loading
from rcdh_keras.data.collection import Collection
from rcdh_keras.data.readers.index import read_entries
from rcdh_keras.library.store import Store
from rcdh_keras.search.in_folder.guards import DamagedIndexError
from rcdh_keras.search.interface import WAITING, Index


def photos(store: Store) -> Collection:
    if (index := _complete(store)) is not None:
        try:
            return loading.photos_of(index, store.images)
        except DamagedIndexError:  # A very large one is verified as it is read.
            pass
    with store.reading() as catalogue:
        home, renames = store.current.held, catalogue.labels.renames()
        return loading.carrying(*read_entries(home, catalogue.entries(), renames, store.images))


def label_counts(store: Store) -> tuple[dict[str, int], int, int]:
    index = _complete(store)
    if index is not None and index.own_folder:
        counts, bare, total = index.label_counts(), index.untagged_count(), len(index)
    else:
        with store.reading() as catalogue:
            labels = [entry.labels for entry in catalogue.entries()]
        counts = collections.Counter(name for own in labels for name in own)
        bare, total = labels.count([]), len(labels)
    order = sorted(counts, key=lambda name: (-counts[name], name))
    return {name: counts[name] for name in order if counts[name]}, bare, total


def _complete(store: Store) -> Index | None:
    index = store.index_if_whole()
    return None if index is None or WAITING in index.notes else index
