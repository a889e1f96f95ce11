"""All of a library's labels. While the index is damaged or behind, the catalogue gives them."""

import collections
import contextlib
import dataclasses
import functools

from rcdh_keras.data import loading
from rcdh_keras.data.collection import Collection
from rcdh_keras.data.labelling.labels import NOBODY, Said, Tagger
from rcdh_keras.data.readers.index import read_entries
from rcdh_keras.library.catalogue.catalogue import IS_IN
from rcdh_keras.library.catalogue.database import DamagedCatalogueError
from rcdh_keras.library.catalogue.records import FileRecord, SourceRecord, listed
from rcdh_keras.library.store import Store
from rcdh_keras.search.in_folder.guards import DamagedIndexError
from rcdh_keras.search.in_folder.index import HammingIndex
from rcdh_keras.search.interface import WAITING, Index


def photos(store: Store) -> Collection:
    found = _as_read(store)
    with contextlib.suppress(DamagedCatalogueError):  # The index alone has all labels.
        found = with_taggers(found, store)
    return found


def with_taggers(photos: Collection, store: Store) -> Collection:
    """Photos from an index, each with its own source, which only the catalogue knows."""
    with store.reading(with_photos=False) as catalogue:
        sources = {source.number: source for source in catalogue.each(SourceRecord)}
        if len(sources) < 2 and not any(source.tags == "all" for source in sources.values()):
            return photos
        records = catalogue.all(FileRecord, f"{IS_IN} AND said != '[]'")
        used: dict[int, set[str]] = {}
        for number, text in {(record.source, record.said) for record in records}:
            used.setdefault(number, set()).update(catalogue.labels.names(listed(text)))

    @functools.cache
    def tagger(number: int) -> Tagger:
        source = sources.get(number, SourceRecord(0, "", ""))
        labels = None if used[number] >= {*photos.label_names} else frozenset(used[number])
        return Tagger(source.address, 1 if source.tags == "all" else None, labels)

    said = dict(photos.said)
    for record in records:
        if (own := said.get(id := str(record.id), Said())).tagger != NOBODY:
            said[id] = own._replace(tagger=tagger(record.source))
    return dataclasses.replace(photos, labels=photos.sparse_labels, said=said)


def _as_read(store: Store) -> Collection:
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
    if isinstance(index, HammingIndex):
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
