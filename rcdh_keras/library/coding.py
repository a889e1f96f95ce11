"""Gives files their codes. A picture that the index has already is not encoded again."""

import contextlib
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from rcdh_keras.catalogue.catalogue import IS_IN, Catalogue
from rcdh_keras.catalogue.disk import Disk, Sighting, sighting
from rcdh_keras.catalogue.listing import Listed, Listing
from rcdh_keras.catalogue.records import Place
from rcdh_keras.data.decoding import photo_files
from rcdh_keras.errors import PhotoError
from rcdh_keras.library.following import codes_of
from rcdh_keras.library.writer import new_entry
from rcdh_keras.models.encoder import Encoder
from rcdh_keras.search import notes
from rcdh_keras.search.interface import Entry, Index, PhotoFile

_READERS, _COPIES_TRIED = 2, 3
# The share of the bits in which a retouched photo may differ: of its look code, or of its code.
_MOST_UNLIKE_LOOK, _MOST_UNLIKE_CODE = 0.2, 0.25


class Coder:
    """For one listing, a part at a time.

    Attributes:
        problems: By path, why a photo cannot be used.
        codes: By row, for the present part.
    """

    def __init__(self, encoder: Encoder, listing: Listing, disk: Disk) -> None:
        self._encoder, self._listing, self._disk = encoder, listing, disk
        self._displaced: dict[tuple[str, int], Entry] = {}
        self.problems: dict[str, str] = {}
        self.codes: dict[int, Entry] = {}

    def look_at(self, files: list[Listed], places: dict[int, Place]) -> dict[int, Sighting]:
        """By row, what the readable ones hold. `places` are those of the unchanged files."""

        def look(file: Listed) -> Sighting | None:
            if self._listing.of_vectors:
                return Sighting("")
            if place := places.get(file.row):
                return Sighting(*(getattr(place, name) for name in Sighting._fields))
            try:
                return sighting(
                    photo_files.read_file(file.path), self._disk.sidecars(file.path), file.path
                )
            except PhotoError as error:
                self.problems[self._listing.photos.paths[file.row]] = str(error)
                return None

        with ThreadPoolExecutor(_READERS) as pool:
            seen = zip(files, pool.map(look, files), strict=True)
            return {file.row: one for file, one in seen if one}

    def find(
        self, catalogue: Catalogue, index: Index, files: list[Listed], seen: dict[int, Sighting]
    ) -> None:
        """Begin a part with the codes that are known."""
        if self._listing.of_vectors:
            stored = zip(files, index.get([file.id for file in files]), strict=True)
            self.codes = {f.row: e for f, e in stored if e and e.file and e.file.stamp == f.stamp}
        else:
            there = catalogue.among(Place, "real", [file.real for file in files], IS_IN)
            pictures = {file.real: seen[file.row].picture for file in files}
            others = [p for p in there if p.picture and p.picture != pictures[p.real]]
            # Files that are renumbered take each other's names, also across parts.
            for place, entry in zip(others, stored_for(index, others), strict=True):
                self._displaced |= {(place.picture, place.turn): entry} if entry else {}
            holders = [(f, p) for f in files for p in _holders(catalogue, f, seen[f.row])]
            found = zip(holders, stored_for(index, [place for _, place in holders]), strict=True)
            keys = {file.row: seen[file.row][:2] for file in files}
            self.codes = {
                r: self._displaced[key] for r, key in keys.items() if key in self._displaced
            }
            self.codes |= {file.row: entry for (file, _), entry in found if entry}
        self.codes = {row: one for row, one in self.codes.items() if self._is_whole(index, one)}

    def encode(self, files: list[Listed]) -> None:
        rows = [file.row for file in files if file.row not in self.codes]
        for batch in self._encoder.outputs(self._listing.photos.subset(rows)) if rows else ():
            self.problems |= batch.problems
            for at, number in enumerate(batch.rows):
                use, no_file = self._encoder.usual_tags, PhotoFile("", "")
                self.codes[rows[number]] = new_entry("", [], no_file, batch.outputs, at, use)

    def agrees(self, index: Index, place: Place, file: Listed) -> bool:
        """Whether a file may be the photo of a place whose picture was never read."""
        with contextlib.suppress(PhotoError):
            self.encode([file])
        (old,), new = stored_for(index, [place]), self.codes.get(file.row)
        if old is None or new is None:
            return place.real == file.real
        if old.look_code is not None and new.look_code is not None:
            return _unlikeness(old.look_code, new.look_code) <= _MOST_UNLIKE_LOOK
        is_near = old.prediction or _unlikeness(old.code, new.code) <= _MOST_UNLIKE_CODE
        return bool(is_near) and place.real == file.real

    def _is_whole(self, index: Index, entry: Entry) -> bool:
        lacks_look = index.look_bits and entry.look_code is None
        return not lacks_look and bool(entry.prediction or not self._encoder.predicted_labels)


def stored_for(index: Index, places: list[Place]) -> list[Entry | None]:
    """The codes of each, from its entry or from the note of its removal."""
    removals = (notes.removal_of(index.notes, place.id) for place in places)
    known = zip(places, index.get([place.id for place in places]), removals, strict=True)
    return [codes_of(place, [entry, out and out.entry]) for place, entry, out in known]


def _holders(catalogue: Catalogue, file: Listed, seen: Sighting) -> list[Place]:
    """Places whose codes are this file's too."""
    same = "picture = ? AND turn = ? ORDER BY state LIMIT ?"
    unread = "picture = '' AND stamp = ? AND (real = ? OR id = ?)"
    return [
        *catalogue.each(Place, same, seen.picture, seen.turn, _COPIES_TRIED),
        *catalogue.each(Place, unread, file.stamp, file.real, file.id),
    ]


def _unlikeness(first: np.ndarray, second: np.ndarray) -> float:
    return float(np.unpackbits(first ^ second).mean())
