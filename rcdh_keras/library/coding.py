"""Gives files their codes. A picture that the index has already is not encoded again."""

import contextlib
import functools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from rcdh_keras.catalogue.catalogue import IS_IN, Catalogue
from rcdh_keras.catalogue.disk import Disk, Sighting
from rcdh_keras.catalogue.listing import Listed
from rcdh_keras.catalogue.matching import HAS_PICTURE
from rcdh_keras.catalogue.records import Place
from rcdh_keras.catalogue.spools import Spool
from rcdh_keras.data.collection import Collection
from rcdh_keras.encoding.encoder import Encoder
from rcdh_keras.errors import PhotoError
from rcdh_keras.library import reading
from rcdh_keras.library.following import stored_for
from rcdh_keras.library.reading import Read, Tools
from rcdh_keras.library.store import Rehearsal, Store
from rcdh_keras.library.writer import new_entries
from rcdh_keras.search.interface import Entry, Index, PhotoFile
from rcdh_keras.workers import choice
from rcdh_keras.workers.crew import KILLED, Ask, Pace, Step, ThisProcess

_COPIES_TRIED = 3
_SECONDS_A_LOOK = 0.4  # Looks run ahead of the encoding, and a kill loses them too.
# The share of the bits in which a retouched photo may differ: of its look code, or of its code.
_MOST_UNLIKE_LOOK, _MOST_UNLIKE_CODE = 0.2, 0.25


class Coded(NamedTuple):
    file: Listed
    seen: Sighting
    codes: Entry | None  # With the file's id and no labels. A dry run makes none.


Done = tuple[int, list[Coded]]  # How many files were tried, and those that can be used.
# Several times as fast as calling the classes.
_coded: Any = functools.partial(tuple.__new__, Coded)
_sighting: Any = functools.partial(tuple.__new__, Sighting)
_file: Any = functools.partial(tuple.__new__, PhotoFile)


class Coder:
    """For one listing.

    Args:
        vectors: Its photos, if they are given as vectors.

    Attributes:
        problems: By path, why a photo cannot be used.
    """

    def __init__(
        self, store: Store, encoder: Encoder, vectors: Collection | None, disk: Disk
    ) -> None:
        self._store, self._encoder, self._vectors, self._disk = store, encoder, vectors, disk
        self._displaced: dict[tuple[str, int], Entry] = {}
        self.problems: dict[str, str] = {}

    def coded(self, spool: Spool[Listed], look_first: bool) -> Iterator[Done]:
        """In their order. With `look_first`, a file is encoded only if its picture is new."""
        files, some = iter(spool), [file.path for file in spool.some(choice.FILES_TRIED)]
        tools = Tools(self._encoder, self._store.current.index().text_coder)
        is_dry = isinstance(self._store, Rehearsal)
        crew = choice.crew(tools, some) if self._vectors is None else ThisProcess(tools)
        if self._vectors is None:
            files = (file if file.stamp else self._stamped(file) for file in files)
        if self._vectors is None and not (look_first or is_dry):
            for own, read in crew.map(reading.look_and_encode, files, self._ask, Pace()):
                read = self._noted(read, own)
                done = [(own[row], read.sightings[row]) for row in read.rows]
                yield len(own), self._with_codes(done, read)
            return
        looks = crew.map(reading.look, files, self._ask_to_look, Pace(_SECONDS_A_LOOK))
        found = (one for own, read in looks for one in self._found(own, read))
        for part, read in crew.map(self._encoding, found, self._ask_for_codes, Pace()):
            yield len(part), self._completed(part, read, is_dry)

    def _stamped(self, file: Listed) -> Listed:
        """The worker that listed it may have lacked it."""
        stamp, seen = self._disk.stamps(file.path)
        return file._replace(stamp=stamp, seen=seen)

    def _ask(self, file: Listed) -> Ask:
        return (file.path, *self._disk.sidecars(file.path)) if " " in file.seen else (file.path,)

    def _ask_to_look(self, file: Listed) -> Ask | None:
        return None if file.sighting or self._vectors is not None else self._ask(file)

    def _ask_for_codes(self, one: Coded | None) -> Ask | None:
        is_due = one and not one.codes and not isinstance(self._store, Rehearsal)
        return (one.file.path, one.file.row) if one and is_due else None

    @property
    def _encoding(self) -> Step[Read]:
        if (photos := self._vectors) is None:
            return reading.encode
        return lambda tools, asks: reading.encode_photos(tools, photos.subset([a[1] for a in asks]))

    def _noted(self, read: Read | None, asked: list[Listed]) -> Read:
        read = read or Read([None] * len(asked), [], {}, {file.path: KILLED for file in asked})
        self.problems |= read.problems
        return read._replace(sightings=[one and _sighting(one) for one in read.sightings])

    def _found(self, files: list[Listed], read: Read | None) -> list[Coded | None]:
        """With the codes that the index has. None stands for a file that cannot be read."""
        looked: Iterator[Any] = iter(
            self._noted(read, list(filter(self._ask_to_look, files))).sightings
        )
        blank = None if self._vectors is None else Sighting("")
        seen = [file.sighting or blank or next(looked) for file in files]
        pairs = [(file, one) for file, one in zip(files, seen, strict=True) if one]
        known = iter(self._store.read(functools.partial(self._known, pairs=pairs)))
        return [
            one and Coded(file, one, next(known)) for file, one in zip(files, seen, strict=True)
        ]

    def _completed(self, part: list[Coded | None], read: Read | None, is_dry: bool) -> list[Coded]:
        asked = [at for at, one in enumerate(part) if self._ask_for_codes(one)]
        waiting = [one for at in asked if (one := part[at])]
        read = self._noted(read, [one.file for one in waiting])
        fresh = self._with_codes([waiting[row][:2] for row in read.rows], read)
        for row, one in zip(read.rows, fresh, strict=True):
            part[asked[row]] = one
        return [one for one in part if one and (one.codes or is_dry)]

    def _with_codes(self, done: list[tuple[Any, ...]], read: Read) -> list[Coded]:
        if not done:
            return []
        files, seen = zip(*done, strict=True)
        where = [_file((file.path, file.stamp)) for file in files]
        labels: list[list[str]] = [[] for _ in files]
        ids = [file.id for file in files]
        entries = new_entries(ids, labels, where, read.outputs, self._encoder.usual_tags)
        return list(map(_coded, zip(files, seen, entries, strict=True)))

    def _known(
        self, catalogue: Catalogue, index: Index, pairs: list[tuple[Listed, Sighting]]
    ) -> list[Entry | None]:
        if self._vectors is not None:
            stored = zip(pairs, index.get([file.id for file, _ in pairs]), strict=True)
            found = [
                e if e and e.file and e.file.stamp == f.stamp else None for (f, _), e in stored
            ]
        else:
            found = self._of_pictures(catalogue, index, pairs)
        return [
            entry.changed(
                id=file.id, labels=[], file=PhotoFile(file.path, file.stamp), history=None
            )
            if entry and self._is_whole(index, entry)
            else None
            for (file, _), entry in zip(pairs, found, strict=True)
        ]

    def _of_pictures(
        self, catalogue: Catalogue, index: Index, pairs: list[tuple[Listed, Sighting]]
    ) -> list[Entry | None]:
        pictures = {file.real: seen.picture for file, seen in pairs}
        there = catalogue.among(Place, "real", pictures, IS_IN)
        others = [p for p in there if p.picture and p.picture != pictures[p.real]]
        # Files that are renumbered take each other's names, also across parts.
        for place, entry in zip(others, stored_for(index, others), strict=True):
            self._displaced |= {(place.picture, place.turn): entry} if entry else {}
        found = [self._displaced.get(seen[:2]) for _, seen in pairs]
        rows: Iterable[int] = range(len(pairs))
        if not catalogue.first(Place, "picture = ''"):
            rows = catalogue.rows_where([[seen.picture for _, seen in pairs]], HAS_PICTURE)
        holders = [(row, place) for row in rows for place in _holders(catalogue, *pairs[row])]
        stored = stored_for(index, [place for _, place in holders])
        for (row, _), entry in zip(holders, stored, strict=True):
            found[row] = entry or found[row]
        return found

    def agrees(self, index: Index, one: Coded, place: Place, file: Listed) -> bool:
        """Whether a file may be the photo of a place whose picture was never read."""
        (old,), new = stored_for(index, [place]), one.codes
        if new is None:
            with contextlib.suppress(PhotoError), choice.without_workers():
                read = reading.encode(Tools(self._encoder, None), [(file.path,)])
                new = self._with_codes([one[:2]], read)[0].codes if read.rows else None
        if old is None or new is None:
            return place.real == file.real
        if old.look_code is not None and new.look_code is not None:
            return _unlikeness(old.look_code, new.look_code) <= _MOST_UNLIKE_LOOK
        is_near = old.prediction or _unlikeness(old.code, new.code) <= _MOST_UNLIKE_CODE
        return bool(is_near) and place.real == file.real

    def _is_whole(self, index: Index, entry: Entry) -> bool:
        lacks_look = index.look_bits and entry.look_code is None
        return not lacks_look and bool(entry.prediction or not self._encoder.predicted_labels)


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
