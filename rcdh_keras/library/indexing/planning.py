"""The first step of indexing: what a source lists, and which of that needs work."""

import functools
import itertools
import os
import warnings
from collections.abc import Container, Iterator
from typing import NamedTuple

from rcdh_keras.data import loading
from rcdh_keras.data.collection import Collection, Origin, is_positional
from rcdh_keras.data.long_lists import LongList, Manner, UnevenListError
from rcdh_keras.library.catalogue import disk
from rcdh_keras.library.catalogue.catalogue import IS_IN, Catalogue
from rcdh_keras.library.catalogue.disk import Fingerprint
from rcdh_keras.library.catalogue.listing import Listed, Listing, Page, Spool, packed, pages_of
from rcdh_keras.library.catalogue.records import EARLIER, IN, PRUNED, FileRecord
from rcdh_keras.library.catalogue.source_labels import SourceLabels
from rcdh_keras.library.entries import as_collection
from rcdh_keras.library.store import Store
from rcdh_keras.progress import announce, progress_bar
from rcdh_keras.search.interface import Index
from rcdh_keras.workers import choice
from rcdh_keras.workers.executor import BatchSizer, TaskItem


class Contents(NamedTuple):
    """Of a source.

    Attributes:
        labels: One made-up photo with all labels that are used, and the source's `reading`.
        vectors: Its photos, if they are given as vectors.
        folder: The one that it answers for, with a separator at its end; or None.
    """

    listing: Listing
    labels: Collection
    vectors: Collection | None
    origin: Origin | None
    folder: str | None


def contents_of(photos: Collection | LongList, learnt: list[str]) -> Contents:
    """`learnt` are the encoder's labels, which columns without names are taken for."""
    origin, vectors = photos.origin, None
    if isinstance(photos, Collection):
        photos = _named(photos, learnt)
        listing = Listing(pages_of(photos), photos.vectors is not None)
        manner = Manner(photos.reading, photos.label_names, photos.label_paths, {}, {})
        vectors = photos if listing.of_vectors else None
    else:
        try:
            listing, manner = _in_pieces(photos, learnt)
        except UnevenListError as error:
            announce(f"Reading {photos.origin.source} into memory, since {error}.")
            return contents_of(loading.load_again(photos.origin), learnt)
    labels = as_collection([""], [""], [list(listing.labels)], manner.label_names)
    labels.reading, labels.label_paths = manner.reading, manner.label_paths
    return Contents(listing, labels, vectors, origin, _folder_of(origin, listing))


def _named(photos: Collection, learnt: list[str]) -> Collection:
    fit = is_positional(photos.label_names) and len(learnt) == photos.num_labels
    return photos.with_labels(learnt) if fit else photos


def _in_pieces(source: LongList, learnt: list[str]) -> tuple[Listing, Manner]:
    """A piece takes longer to read than its photos take to write, so workers do that too."""
    path, manners = source.origin.source, list[Manner]()

    def pages() -> Iterator[Page]:
        executor, sizer = (
            choice.executor((source, learnt), [path, *source.samples.paths]),
            BatchSizer(size=1, largest=1),
        )
        with progress_bar("Reading the list", os.path.getsize(path), "bytes") as advance:
            for (span,), piece in executor.map(
                _piece, source.spans(), lambda one: (path, one), sizer
            ):
                if piece is None:
                    raise UnevenListError("a part of it ended the worker that read it")
                manners.append(piece[0]) if not manners else manners[0].include(piece[0])
                yield from piece[1]
                advance(span[1] - span[0])

    listing = Listing(pages(), of_vectors=False)
    source.require_unchanged()
    for message in manners[0].warnings.values():
        warnings.warn(message, stacklevel=1)
    return listing, manners[0]


def _piece(tool: tuple[LongList, list[str]], asks: list[TaskItem]) -> tuple[Manner, list[Page]]:
    (source, learnt), ((_, span),) = tool, asks
    photos, manner = source.piece(span)
    manner.label_names = (photos := _named(photos, learnt)).label_names
    return manner, list(pages_of(photos))


def _folder_of(origin: Origin | None, listing: Listing) -> str | None:
    """A folder answers for all that is in it, and a list for its photos' common folder."""
    address = origin.source if origin else ""
    if os.path.isdir(address) and not (origin and "images" in origin.options):
        return os.path.join(os.path.realpath(address), "")
    if not listing.files or next(iter(listing.files)).path == address:
        return None
    try:
        return os.path.join(os.path.commonpath(map(os.path.dirname, listing.ends)), "")
    except ValueError:  # They lie on several drives.
        return None


class Stage:
    """Files at known paths come first, so that a picture that has lost its path is known to."""

    def __init__(self) -> None:
        self.known, self.new = Spool(Listed), Spool(Listed)

    def __len__(self) -> int:
        return len(self.known) + len(self.new)


class Plan:
    """The files that need work. It is the same whoever does it, and after any interruption.

    Args:
        sample: The positions in the listing of the files that a text coder is to be fitted on.

    Attributes:
        stages: Before that coder is fitted, and after.
        unchanged: How many files need no work.
        refused: Path -> cause, for those that are left as they were.
    """

    def __init__(
        self, store: Store, listing: Listing, source_labels: SourceLabels, sample: Container[int]
    ) -> None:
        self._listing, self._source_labels, self._sample = listing, source_labels, sample
        self.stages, self.unchanged, self._has_changed_files = (Stage(), Stage()), 0, False
        self.refused: dict[str, str] = {}
        self._unlisted = store.read(lambda catalogue, _: catalogue.count("1"))
        if not self._unlisted and not sample:
            self.stages[1].new = listing.files
            return
        start = 0
        for files in listing.files.chunks():
            if not source_labels.is_named:
                self.refused |= store.read(functools.partial(_linked_out, files=files))
            self._sort(files, store.read(functools.partial(self._places_at, files=files)), start)
            start += len(files)

    def __len__(self) -> int:
        return sum(map(len, self.stages))

    def may_find_codes(self) -> bool:
        """Whether it pays to look for each new file's picture in the index before encoding it."""
        may_have_moved = self._unlisted > 0 or self._has_changed_files
        return may_have_moved or self.unchanged > sum(len(stage.new) for stage in self.stages)

    def _places_at(
        self, catalogue: Catalogue, _index: Index, files: list[Listed]
    ) -> list[FileRecord]:
        key = "id" if self._listing.of_vectors else "real"
        return catalogue.among(FileRecord, key, (getattr(file, key) for file in files))

    def _sort(self, files: list[Listed], found: list[FileRecord], start: int) -> None:
        key, listing = "id" if self._listing.of_vectors else "real", self._listing
        there: dict[str, list[FileRecord]] = {}
        for record in found:
            there.setdefault(getattr(record, key), []).append(record)
        self._unlisted -= len(found)
        known: tuple[list[Listed], ...] = [], []
        new: tuple[list[Listed], ...] = [], []
        for position, file in zip(itertools.count(start), files):
            if file.path in self.refused:
                continue
            records, is_later = there.get(getattr(file, key), ()), position not in self._sample
            if records and (
                len(records) > 1 or records[0].id != file.id or records[0].state == EARLIER
            ):
                records = listing.standing(file, records)
            if not records:
                new[is_later].append(file)
            elif due := self._due(records[0], file):
                known[is_later and bool(records[0].waiting)].append(due)
        for stage, *lists in zip(self.stages, known, new, strict=True):
            stage.known.add(packed(lists[0]))
            stage.new.add(packed(lists[1]))

    def _due(self, record: FileRecord, file: Listed) -> Listed | None:
        is_same = record.stamp == file.stamp and record.seen == file.seen and file.stamp
        if not (
            is_same and record.real == file.real and (record.picture or self._listing.of_vectors)
        ):
            self._has_changed_files = True
            return file
        needs_codes = record.state == PRUNED or (record.waiting and record.state == IN)
        if not needs_codes and self._source_labels.change_nothing(record, file):
            self.unchanged += record.state == IN
            return None
        return file._replace(
            fingerprint=Fingerprint(*(getattr(record, n) for n in Fingerprint._fields))
        )


def _linked_out(catalogue: Catalogue, _index: Index, files: list[Listed]) -> dict[str, str]:
    linked = {f.id: f.path for f in files if f.path != f.real or disk.LEADS_TO in f.seen}
    paths = set(linked.values())
    # The id of a second folder's file has that folder's name in front.
    records = catalogue.among(FileRecord, "id", linked, IS_IN)
    records += catalogue.among(FileRecord, "real", paths, IS_IN)
    return {
        record.path: disk.LEADS_OUT
        for record in records
        if record.path in paths and disk.leads_out(catalogue, record, record.path)
    }
