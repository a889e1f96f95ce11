"""The files that a source lists, each once. They wait on disk, however many there are."""

import collections
import functools
import itertools
import os
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from rcdh_keras.catalogue.disk import Disk, Sighting
from rcdh_keras.catalogue.records import EARLIER, Place
from rcdh_keras.catalogue.spools import Packed, Spool, TextSet, packed
from rcdh_keras.catalogue.tables import in_steps
from rcdh_keras.data.collection import Collection

_FILES_A_PAGE = 2**13


class Listed(NamedTuple):
    row: int  # In its `Collection`.
    id: str
    path: str
    real: str
    stamp: str  # Empty if there is no such file.
    seen: str
    labels: tuple[str, ...]
    is_stated: bool  # These two are as in a `Collection`.
    is_unknown: bool
    sighting: Sighting | None = None  # If it need not be read again.


class Page(NamedTuple):
    files: Packed
    reals: list[str]
    labels: set[str]  # That its files have.


def pages_of(photos: Collection) -> Iterator[Page]:
    for files in in_steps(_listed(photos, Disk()), _FILES_A_PAGE):
        labels = {name for file in files for name in file.labels}
        yield Page(packed(files), [file.real for file in files], labels)


class Listing:
    """A file that is also listed through a link to its folder counts once, with all its labels.

    Attributes:
        files: Without those repeats.
        labels: Those that any file has.
        ends: The first and the last real path, as they sort.
    """

    def __init__(self, pages: Iterable[Page], of_vectors: bool) -> None:
        self.of_vectors, self.files, self.reals = of_vectors, Spool(Listed), TextSet()
        self.labels: set[str] = set()
        self.ends: list[str] = []
        self._ids_of: dict[str, set[str]] = {}
        for page in pages:
            self.files.add(page.files)
            self.reals.add(page.reals)
            self.labels |= page.labels
            self.ends = [end(self.ends + page.reals) for end in (min, max)]
        if not of_vectors and (repeated := self.reals.repeated()):
            self.files = self._without_repeats(repeated)

    @functools.cached_property
    def stamps(self) -> TextSet:
        return TextSet(file.stamp for file in self.files)

    def standing(self, file: Listed, places: Iterable[Place]) -> list[Place]:
        """Of the places at a file's path, those that may be its own, the likeliest first."""
        others = self._ids_of.get(file.real, ())
        own = (p for p in places if p.state != EARLIER and (p.id == file.id or p.id not in others))
        return sorted(own, key=lambda place: (place.state, place.id != file.id, -place.number))

    def _without_repeats(self, reals: set[str]) -> Spool[Listed]:
        groups: dict[str, list[Listed]] = collections.defaultdict(list)
        for file in self.files:
            if file.real in reals:
                groups[file.real].append(file)
        due = {(one.path, one.id): one for group in groups.values() for one in self._joined(group)}
        kept = Spool(Listed)
        for chunk in self.files.chunks():
            files = (due.pop((f.path, f.id), None) if f.real in reals else f for f in chunk)
            kept.add(packed(list(filter(None, files))))
        return kept

    def _joined(self, group: list[Listed]) -> Iterable[Listed]:
        """One file for each id, since a program may give one path under several."""
        first, by_id = min(group, key=lambda file: file.path != file.real), dict[str, Listed]()
        for file in [first, *group]:
            one = by_id.setdefault(file.id if file.path == first.path else first.id, file)
            by_id[one.id] = one._replace(
                labels=tuple(dict.fromkeys(one.labels + file.labels)),
                is_stated=one.is_stated or file.is_stated,
                is_unknown=one.is_unknown and file.is_unknown,
            )
        if len(by_id) > 1:
            self._ids_of[first.real] = set(by_id)
        return by_id.values()


def _listed(photos: Collection, disk: Disk) -> Iterator[Listed]:
    vectors = photos.vectors.stamps() if photos.vectors is not None else None
    rows = zip(photos.ids, photos.paths, _labels(photos), strict=True)
    for row, (id, path, labels) in enumerate(rows):
        if not path.startswith(os.sep) or f"{os.sep}." in path or 2 * os.sep in path:
            path = os.path.abspath(path)
        stamp, seen = disk.stamps(path) if vectors is None else (next(vectors), "")
        said = id not in photos.unstated, id in photos.unknown
        yield Listed(row, id, path, disk.real(path), stamp, seen, labels, *said)


def _labels(photos: Collection) -> Iterator[tuple[str, ...]]:
    (labels := photos.sparse_labels).sort_indices()
    names = np.array(photos.label_names, object)
    for first in range(0, len(photos), _FILES_A_PAGE):
        ends = labels.indptr[first : first + _FILES_A_PAGE + 1]
        own, cuts = names[labels.indices[ends[0] : ends[-1]]].tolist(), (ends - ends[0]).tolist()
        yield from (tuple(own[start:end]) for start, end in itertools.pairwise(cuts))
