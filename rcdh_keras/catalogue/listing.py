"""The files that a source lists, each once."""

import collections
import functools
import os
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from rcdh_keras.catalogue.disk import Disk
from rcdh_keras.catalogue.records import EARLIER, Place
from rcdh_keras.data.collection import Collection


class Listed(NamedTuple):
    row: int
    id: str
    path: str
    real: str
    stamp: str  # Empty if there is no such file.
    seen: str


class Listing:
    """A file that is also listed through a link to its folder counts once.

    Attributes:
        files: Without those repeats.
        repeats: By row, the rows that repeat it.
    """

    def __init__(self, photos: Collection, disk: Disk) -> None:
        self.photos, self.of_vectors = photos, photos.vectors is not None
        self.repeats: dict[int, list[int]] = collections.defaultdict(list)
        files = list(_listed(photos, disk))
        self.reals = {file.real for file in files}
        self._ids_of: dict[str, set[str]] = {}
        is_plain = self.of_vectors or len(self.reals) == len(files)
        self.files = files if is_plain else self._without_repeats(files)

    @functools.cached_property
    def stamps(self) -> set[str]:
        return {file.stamp for file in self.files}

    def standing(self, file: Listed, places: Iterable[Place]) -> list[Place]:
        """Of the places at a file's path, those that may be its own, the likeliest first."""
        others = self._ids_of.get(file.real, ())
        own = (p for p in places if p.state != EARLIER and (p.id == file.id or p.id not in others))
        return sorted(own, key=lambda place: (place.state, place.id != file.id, -place.number))

    def _without_repeats(self, files: list[Listed]) -> list[Listed]:
        first: dict[str, Listed] = {}
        for file in sorted(files, key=lambda file: file.path != file.real):
            first.setdefault(file.real, file)
        kept = []
        for file in files:
            if (one := first[file.real]).path != file.path:
                self.repeats[one.row].append(file.row)
                continue
            kept.append(file)
            if one is not file:  # A program may give one path under several ids.
                self._ids_of.setdefault(file.real, {one.id}).add(file.id)
        return kept


def _listed(photos: Collection, disk: Disk) -> Iterator[Listed]:
    vectors = photos.vectors.stamps() if photos.vectors is not None else None
    for row, (id, path) in enumerate(zip(photos.ids, photos.paths, strict=True)):
        if not path.startswith(os.sep) or f"{os.sep}." in path or 2 * os.sep in path:
            path = os.path.abspath(path)
        stamps = disk.stamps(path) if vectors is None else (next(vectors), "")
        yield Listed(row, id, path, disk.real(path), *stamps)
