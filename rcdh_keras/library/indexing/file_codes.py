"""Gives files their codes. A picture that the index has already is not encoded again."""

import contextlib
import functools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from rcdh_keras.data.collection import Collection
from rcdh_keras.encoding.encoder import Encoder
from rcdh_keras.errors import PhotoError
from rcdh_keras.library.catalogue.catalogue import IS_IN, Catalogue
from rcdh_keras.library.catalogue.disk import Disk, Fingerprint
from rcdh_keras.library.catalogue.listing import Listed, Spool
from rcdh_keras.library.catalogue.matching import HAS_PICTURE
from rcdh_keras.library.catalogue.records import FileRecord
from rcdh_keras.library.entries import new_entries
from rcdh_keras.library.indexing import reading
from rcdh_keras.library.indexing.reading import Read, Tools
from rcdh_keras.library.store import DryRunStore, Store
from rcdh_keras.library.syncing import stored_for
from rcdh_keras.search.entry import Entry, PhotoFile
from rcdh_keras.search.interface import Index
from rcdh_keras.workers import choice
from rcdh_keras.workers.executor import KILLED, BatchSizer, Step, TaskItem, ThisProcess

_COPIES_TRIED = 3
_SECONDS_A_LOOK = 0.4  # Looks run ahead of the encoding, and a kill loses them too.
# The share of the bits in which a retouched photo may differ: of its look code, or of its code.
_MOST_UNLIKE_LOOK, _MOST_UNLIKE_CODE = 0.2, 0.25


class EncodedFile(NamedTuple):
    file: Listed
    seen: Fingerprint
    codes: Entry | None  # With the file's id and no labels. A dry run makes none.


Done = tuple[int, list[EncodedFile]]  # How many files were tried, and those that can be used.
# Several times as fast as calling the classes.
_encoded_file: Any = functools.partial(tuple.__new__, EncodedFile)
_fingerprint: Any = functools.partial(tuple.__new__, Fingerprint)
_file: Any = functools.partial(tuple.__new__, PhotoFile)


class FileEncoder:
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

    def encoded(self, spool: Spool[Listed], look_first: bool) -> Iterator[Done]:
        """In their order. With `look_first`, a file is encoded only if its picture is new."""
        files, some = iter(spool), [file.path for file in spool.some(choice.FILES_TRIED)]
        tools = Tools(self._encoder, self._store.current.index().text_coder)
        is_dry = isinstance(self._store, DryRunStore)
        executor = choice.executor(tools, some) if self._vectors is None else ThisProcess(tools)
        if self._vectors is None:
            files = (file if file.stamp else self._stamped(file) for file in files)
        if self._vectors is None and not (look_first or is_dry):
            for own, read in executor.map(
                reading.fingerprint_and_encode, files, self._task_item, BatchSizer()
            ):
                read = self._noted(read, own)
                done = [(own[row], read.fingerprints[row]) for row in read.rows]
                yield len(own), self._with_codes(done, read)
            return
        looks = executor.map(
            reading.look, files, self._item_to_fingerprint, BatchSizer(_SECONDS_A_LOOK)
        )
        found = (one for own, read in looks for one in self._found(own, read))
        for part, read in executor.map(self._encoding, found, self._item_to_encode, BatchSizer()):
            yield len(part), self._completed(part, read, is_dry)

    def _stamped(self, file: Listed) -> Listed:
        """The worker that listed it may have lacked it."""
        stamp, seen = self._disk.stamps(file.path)
        return file._replace(stamp=stamp, seen=seen)

    def _task_item(self, file: Listed) -> TaskItem:
        return (file.path, *self._disk.sidecars(file.path)) if " " in file.seen else (file.path,)

    def _item_to_fingerprint(self, file: Listed) -> TaskItem | None:
        return None if file.fingerprint or self._vectors is not None else self._task_item(file)

    def _item_to_encode(self, one: EncodedFile | None) -> TaskItem | None:
        is_due = one and not one.codes and not isinstance(self._store, DryRunStore)
        return (one.file.path, one.file.row) if one and is_due else None

    @property
    def _encoding(self) -> Step[Read]:
        if (photos := self._vectors) is None:
            return reading.encode
        return lambda tools, asks: reading.encode_photos(tools, photos.subset([a[1] for a in asks]))

    def _noted(self, read: Read | None, asked: list[Listed]) -> Read:
        read = read or Read([None] * len(asked), [], {}, {file.path: KILLED for file in asked})
        self.problems |= read.problems
        return read._replace(fingerprints=[one and _fingerprint(one) for one in read.fingerprints])

    def _found(self, files: list[Listed], read: Read | None) -> list[EncodedFile | None]:
        """With the codes that the index has. None stands for a file that cannot be read."""
        looked: Iterator[Any] = iter(
            self._noted(read, list(filter(self._item_to_fingerprint, files))).fingerprints
        )
        blank = None if self._vectors is None else Fingerprint("")
        seen = [file.fingerprint or blank or next(looked) for file in files]
        pairs = [(file, one) for file, one in zip(files, seen, strict=True) if one]
        known = iter(self._store.read(functools.partial(self._known, pairs=pairs)))
        return [
            one and EncodedFile(file, one, next(known))
            for file, one in zip(files, seen, strict=True)
        ]

    def _completed(
        self, part: list[EncodedFile | None], read: Read | None, is_dry: bool
    ) -> list[EncodedFile]:
        asked = [at for at, one in enumerate(part) if self._item_to_encode(one)]
        waiting = [one for at in asked if (one := part[at])]
        read = self._noted(read, [one.file for one in waiting])
        fresh = self._with_codes([waiting[row][:2] for row in read.rows], read)
        for row, one in zip(read.rows, fresh, strict=True):
            part[asked[row]] = one
        return [one for one in part if one and (one.codes or is_dry)]

    def _with_codes(self, done: list[tuple[Any, ...]], read: Read) -> list[EncodedFile]:
        if not done:
            return []
        files, seen = zip(*done, strict=True)
        where = [_file((file.path, file.stamp)) for file in files]
        labels: list[list[str]] = [[] for _ in files]
        ids = [file.id for file in files]
        entries = new_entries(ids, labels, where, read.outputs, self._encoder.usual_tags)
        return list(map(_encoded_file, zip(files, seen, entries, strict=True)))

    def _known(
        self, catalogue: Catalogue, index: Index, pairs: list[tuple[Listed, Fingerprint]]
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
        self, catalogue: Catalogue, index: Index, pairs: list[tuple[Listed, Fingerprint]]
    ) -> list[Entry | None]:
        pictures = {file.real: seen.picture for file, seen in pairs}
        there = catalogue.among(FileRecord, "real", pictures, IS_IN)
        others = [p for p in there if p.picture and p.picture != pictures[p.real]]
        # Files that are renumbered take each other's names, also across parts.
        for record, entry in zip(others, stored_for(index, others), strict=True):
            self._displaced |= {(record.picture, record.turn): entry} if entry else {}
        found = [self._displaced.get(seen[:2]) for _, seen in pairs]
        rows: Iterable[int] = range(len(pairs))
        if not catalogue.first(FileRecord, "picture = ''"):
            rows = catalogue.rows_where([[seen.picture for _, seen in pairs]], HAS_PICTURE)
        holders = [(row, record) for row in rows for record in _holders(catalogue, *pairs[row])]
        stored = stored_for(index, [record for _, record in holders])
        for (row, _), entry in zip(holders, stored, strict=True):
            found[row] = entry or found[row]
        return found

    def agrees(self, index: Index, one: EncodedFile, record: FileRecord, file: Listed) -> bool:
        """Whether a file may be the photo of a record whose picture was never read."""
        (old,), new = stored_for(index, [record]), one.codes
        if new is None:
            with contextlib.suppress(PhotoError), choice.without_workers():
                read = reading.encode(Tools(self._encoder, None), [(file.path,)])
                new = self._with_codes([one[:2]], read)[0].codes if read.rows else None
        if old is None or new is None:
            return record.real == file.real
        if old.look_code is not None and new.look_code is not None:
            return _unlikeness(old.look_code, new.look_code) <= _MOST_UNLIKE_LOOK
        is_near = old.prediction or _unlikeness(old.code, new.code) <= _MOST_UNLIKE_CODE
        return bool(is_near) and record.real == file.real

    def _is_whole(self, index: Index, entry: Entry) -> bool:
        lacks_look = index.look_bits and entry.look_code is None
        return not lacks_look and bool(entry.prediction or not self._encoder.predicted_labels)


def _holders(catalogue: Catalogue, file: Listed, seen: Fingerprint) -> list[FileRecord]:
    """Places whose codes are this file's too."""
    same = "picture = ? AND turn = ? ORDER BY state LIMIT ?"
    unread = "picture = '' AND stamp = ? AND (real = ? OR id = ?)"
    return [
        *catalogue.each(FileRecord, same, seen.picture, seen.turn, _COPIES_TRIED),
        *catalogue.each(FileRecord, unread, file.stamp, file.real, file.id),
    ]


def _unlikeness(first: np.ndarray, second: np.ndarray) -> float:
    return float(np.unpackbits(first ^ second).mean())
