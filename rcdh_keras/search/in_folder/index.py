"""The index for one machine."""

import copy
import dataclasses
import functools
import itertools
import os
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np

from rcdh_keras.errors import InputError
from rcdh_keras.search.additions import Additions, Labels
from rcdh_keras.search.codes import Look, as_bitmap, as_words
from rcdh_keras.search.entry import EncoderRecord, Entry, Id
from rcdh_keras.search.in_folder import entry_rows, index_folder, segment_scan, stored_labels
from rcdh_keras.search.in_folder.guards import Watch
from rcdh_keras.search.in_folder.index_folder import salvage
from rcdh_keras.search.in_folder.joining import LARGE, joined, tidied
from rcdh_keras.search.in_folder.segment import Segment, by_segment
from rcdh_keras.search.interface import Index, Matches
from rcdh_keras.search.text_codes.coder import FEWEST_PHOTOS, USUAL_BYTES, TextCoder
from rcdh_keras.search.text_codes.text_scan import TextScan

Segments = tuple[Segment, ...]
_MOST_COMPACTED = 2_000_000  # It takes their codes into memory.


class HammingIndex(Index):
    """Exact search over packed codes. Equal distances rank by look code, then as inserted.

    Any number of threads may search while another adds or removes.

    Args:
        bits: The code length, from 1 to 1,024.

    Examples:
        >>> index = HammingIndex(bits=8)
        >>> index.add(np.array([[0b1111], [0b0001]], np.uint8), ["a.jpg", "b.jpg"])
        >>> distances, ids = index.search(np.array([[0b0011]], np.uint8), k=2)
        >>> distances.tolist(), ids.tolist()
        ([[1, 2]], [['b.jpg', 'a.jpg']])
    """

    def __init__(self, bits: int) -> None:
        super().__init__(bits)
        self._segments: Segments = ()  # Replaced, never changed, so a search needs no lock.
        self._lock = threading.RLock()
        self._folder: Path | None = None
        self._generation: str | None = None
        self._is_salvaged = False  # It then replaces what its folder holds.
        self._unsaved: list[Callable[[HammingIndex], object]] = []

    @classmethod
    def open(cls, path: str | os.PathLike[str]) -> Self:
        """Open a saved index. It is verified now or, if very large, as it is read."""
        return cls._of(Path(path), *index_folder.read(Path(path)))

    @classmethod
    def _of(cls, path: Path, manifest: dict[str, Any], segments: Segments) -> Self:
        index = cls(manifest["bits"])
        index.look_bits = manifest.get("look_bits", 0)
        index.text_width, index.text_coder = manifest.get("text_width", 0), manifest["text_coder"]
        index.encoder = manifest["encoder"] and EncoderRecord(**manifest["encoder"])
        index.label_names, index._integer_ids = manifest["label_names"], manifest["integer_ids"]
        index._segments, index._generation = segments, manifest["generation"]
        index._folder, index.notes = path.resolve(), manifest["notes"]
        return index

    @classmethod
    def open_or_create(cls, path: str | os.PathLike[str], bits: int) -> Self:
        """Open the index at `path`, or begin one that `commit` writes there."""
        if index_folder.holds_an_index(Path(path)):
            return cls.open(path)
        index_folder.require_usable(Path(path))
        index = cls(bits)
        index._folder = Path(path).resolve()
        return index

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the index to a folder, whole or not at all.

        In the folder that it came from, only the changes are written, on top of those that other
        writers saved meanwhile. An index in any other folder is replaced.
        """
        folder = Path(path).resolve()
        with self._lock, index_folder.locked(folder):
            if folder == self._folder and index_folder.holds_an_index(folder):
                self._catch_up()
            self._group()
            header = {
                "bits": self.bits,
                "look_bits": self.look_bits,
                "text_width": self.text_width,
                "text_coder": self.text_coder,
                "encoder": self.encoder and self.encoder._asdict(),
                "integer_ids": self._integer_ids,
                "label_names": self.label_names,
                "notes": self.notes,
            }
            new = [one for one in self._segments if one.size >= LARGE and not one.rows.stored]
            self._generation = index_folder.write(folder, header, self._segments)
            self._folder, self._unsaved, self._is_salvaged = folder, [], False
            if not self._integer_ids:  # Python's strings take several times the room.
                self._segments = tuple(
                    index_folder.read_segment(folder, one.rows.stored | one.stored)
                    if one in new
                    else one
                    for one in self._segments
                )

    def commit(self) -> None:
        if self._folder is None:
            raise InputError("This index has no folder yet. Call save(path).")
        self.save(self._folder)

    def optimize(self) -> int:
        """Verify every file, add the cells that are due, and commit. Counts the photos in cells."""
        self.verify()
        self.commit()
        return sum(segment.count for segment in self._segments if segment.rows.cells)

    def compact(self) -> None:
        with self._lock:
            if len(self._segments) > 1 and len(self) <= _MOST_COMPACTED:
                self._segments = (joined(self.segments),)
                with self.following(is_growing=True):  # So that it leaves the memory first.
                    self.commit()
            self.commit()

    def verify(self) -> None:
        if self._folder and self._generation and not self._is_salvaged:
            for segment in index_folder.read(self._folder)[1]:
                segment.rows.guards.verify_anew()

    def latest(self) -> Self:
        folder = self._folder
        if folder is None or self._is_salvaged:
            return self
        if self._generation is None and not index_folder.holds_an_index(folder):
            return self
        index = self
        if not index_folder.is_at(folder, self._generation):
            index = self._of(folder, *index_folder.read(folder, self._segments))
        for watch in index._watches():
            watch.verify(only_if_touched=True)
        return index

    def among(self, ids: Sequence[Id]) -> Self:
        wanted, now, kept = self.checked_ids(ids), self.snapshot(), []
        for segment in now.segments:
            kept.append(flags := np.zeros(segment.size, bool))
            positions = segment.find(wanted)
            flags[positions[positions >= 0]] = True
        return now.only(kept)

    def snapshot(self) -> Self:
        """To search. Later changes do not reach it."""
        part = copy.copy(self)
        part._folder = None
        return part

    def only(self, kept: Sequence[np.ndarray]) -> Self:
        """A snapshot with the entries that each segment's flags keep."""
        part = self.snapshot()
        pairs = zip(part.segments, map(as_bitmap, kept), strict=True)
        segments = [dataclasses.replace(one, alive=alive, stored={}) for one, alive in pairs]
        part._segments = tuple(one for one in segments if one.count)
        return part

    def fit_text_coder(self, texts: np.ndarray, text_bytes: int = USUAL_BYTES) -> None:
        """Shorten the image vectors that it has, and all later ones, to text codes.

        `rk.Library` does that by itself. It happens once: an index that has a coder keeps it.

        Args:
            texts: What `Encoder.usual_texts` gives.
        """
        with self._lock:
            if self.text_coder:
                return
            if (count := self.text_count()) < FEWEST_PHOTOS:
                raise InputError(f"A coder needs {FEWEST_PHOTOS} image vectors. There are {count}.")
            coder = TextCoder.fit(segment_scan.sample(self.segments), texts, text_bytes)
            self.take_text_coder(coder)

    def text_count(self) -> int:
        return segment_scan.count(self.segments)

    def take_text_coder(self, coder: TextCoder) -> None:
        """In place of fitting one: another index's `text_coder`, so that the two can be joined."""
        with self._lock:
            if self.text_coder and self.text_coder.as_bytes() != coder.as_bytes():
                raise InputError("This index has another text coder, which it keeps.")
            self.text_coder = coder  # First, so that no search meets codes without it.
            self.text_width = len(coder.mean)
            self._segments = tuple(segment_scan.coded(one, coder) for one in self.segments)
            self._remember(functools.partial(HammingIndex.take_text_coder, coder=coder))

    def _best_for(self, vector: np.ndarray, k: int, labels: list[str]) -> Matches:
        segments, wanted = self.segments, self.label_numbers(labels)
        cosines, at = segment_scan.best(segments, TextScan(vector, self.text_coder), k, wanted)
        return cosines, self.ids_at(segments, at)

    @property
    def place(self) -> Path | None:
        return self._folder

    @property
    def own_folder(self) -> Path | None:
        return self._folder

    def without_unsaved(self) -> Self:
        if self._folder and index_folder.holds_an_index(self._folder):
            return self._of(self._folder, *index_folder.read(self._folder, self._segments))
        return self.open_or_create(self._folder, self.bits) if self._folder else self

    def __len__(self) -> int:
        return sum(segment.count for segment in self._segments)

    def remove(self, ids: Any) -> int:
        ids = self.checked_ids(ids)
        with self._lock:
            before = len(self)
            if len(ids):
                self._segments = tidied([segment.without(ids) for segment in self.segments])
                self._note_a_stranger()
                self._remember(functools.partial(HammingIndex.remove, ids=ids))
                if self._folder is None:
                    self._group()
            return before - len(self)

    def get(self, ids: Any) -> list[Entry | None]:
        ids = self.checked_ids(ids)
        entries: list[Entry | None] = [None] * len(ids)
        for segment in self.segments if len(ids) else ():
            positions = segment.find(ids)
            rows = np.flatnonzero(positions >= 0)
            found = entry_rows.entries_at(self, segment.rows, positions[rows], ids[rows].tolist())
            for row, entry in zip(rows, found, strict=True):
                entries[row] = entry
        return entries

    def note(self, changes: Mapping[str, str | None]) -> None:
        with self._lock:
            super().note(changes)
            self._remember(functools.partial(HammingIndex.note, changes=dict(changes)))

    def browse(self, start: int, count: int, labels: Sequence[str] = ()) -> list[Id]:
        wanted = self.label_numbers(labels)
        segments = list(self.segments)
        while segments and not wanted and start >= segments[0].count:
            start -= segments.pop(0).count
        return _page(segments, start, count, lambda segment: segment.flags(wanted))

    def untagged(self, start: int, count: int) -> list[Id]:
        return _page(self.segments, start, count, Segment.untagged)

    def untagged_count(self) -> int:
        return sum(int(segment.untagged().sum()) for segment in self.segments)

    def label_counts(self, labels: Sequence[str] = ()) -> dict[str, int]:
        wanted, segments = self.label_numbers(labels), self.segments
        counts = np.zeros(len(names := self.label_names), np.int64)
        for segment in segments:
            own = segment.rows.labels.counts(segment.allowed(wanted))
            counts[: len(own)] += own
        return dict(zip(names, counts.tolist(), strict=True))

    def _with_name_keys(self, keys: list[str]) -> Iterator[Entry]:
        return self._with_marks(keys, "by_name")

    def _with_marks(self, marks: list[str], table: str = "by_file") -> Iterator[Entry]:
        for segment in self.segments:
            positions = segment.with_marks(marks, table)
            yield from entry_rows.entries_at(
                self, segment.rows, positions, segment.rows.ids.take(positions).tolist()
            )

    def _add(self, added: Additions) -> None:
        with self._lock:
            self._integer_ids, texts = added.ids.dtype != object, added.text_codes
            if added.look_codes is not None:
                self.look_bits = 8 * added.look_codes.shape[1]
            if texts is not None and texts.dtype != np.uint8:
                self.text_width = texts.shape[1]
                texts = self.text_coder.encode(texts) if self.text_coder else texts
            added = entry_rows.copied(added._replace(text_codes=texts))
            rows = entry_rows.rows_of(added, self._stored_labels(added.labels, len(added.ids)))
            kept = [old.without(added.ids) for old in self.segments]
            self._segments = tidied([*kept, Segment.of(rows)])
            if self._folder is None:  # Otherwise when it is saved, after any number of additions.
                self._group()
            self._remember(lambda index: index.add(*added))

    def _nearest(
        self, queries: np.ndarray, k: int, labels: list[str], look: Look | None
    ) -> Matches:
        segments = self.segments
        distances, positions = self._scan(segments, queries, k, labels, look)
        return distances, self.ids_at(segments, positions)

    def _shortlist(
        self, queries: np.ndarray, k: int, labels: list[str], look: Look | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        segments = self.segments
        distances, positions = self._scan(segments, queries, k, labels, look)
        codes = segment_scan.words_at(segments, positions, as_words(queries)).view(np.uint8)
        return distances, self.ids_at(segments, positions), codes[..., : self._code_bytes]

    def _within(
        self, queries: np.ndarray, radius: int, labels: list[str], look: Look | None
    ) -> list[Matches]:
        segments, k = self.segments, 64
        matches: dict[int, Matches] = {}
        rows = np.arange(len(queries))
        while len(rows):  # Ask again, for more, wherever the last answer was full.
            asked = queries[rows], k, labels, look and look.rows(rows)
            distances, positions = self._scan(segments, *asked, radius)
            counts = (positions >= 0).sum(axis=1)
            for at in np.flatnonzero(counts < k):
                ids = self.ids_at(segments, positions[at, : counts[at]])
                matches[int(rows[at])] = distances[at, : counts[at]].copy(), ids
            rows, k = rows[counts == k], 16 * k
        return [matches[row] for row in range(len(queries))]

    def _scan(
        self,
        segments: Segments,
        queries: np.ndarray,
        k: int,
        labels: list[str],
        look: Look | None,
        radius: int | None = None,
    ) -> Matches:
        wanted = self.label_numbers(labels)
        return segment_scan.nearest(segments, as_words(queries), self.bits, k, wanted, look, radius)

    def ids_at(self, segments: Segments, positions: np.ndarray) -> np.ndarray:
        if len(segments) == 1:
            return segments[0].rows.ids.take(positions)
        ids = np.empty(positions.shape, self._id_dtype)
        for segment, inside, local in by_segment(segments, positions):
            ids[inside] = segment.rows.ids.take(local)
        return ids

    def label_numbers(self, labels: Sequence[str]) -> list[int]:
        return [self.label_numbers_by_name[label] for label in self._checked_labels(labels)]

    def _stored_labels(self, labels: Labels | None, count: int) -> stored_labels.StoredLabels:
        lists = () if labels is None else labels
        names = list(itertools.chain.from_iterable(lists))
        numbers = self.label_numbers_by_name
        if new := [name for name in dict.fromkeys(names) if name not in numbers]:
            self.label_names = [*self.label_names, *new]
            numbers = self.label_numbers_by_name
        rows = np.repeat(np.arange(len(lists)), np.fromiter(map(len, lists), np.int64))
        return stored_labels.of_pairs(rows, np.fromiter(map(numbers.get, names), np.int64), count)

    def _watches(self) -> list[Watch]:
        return [watch for segment in self._segments for watch in segment.rows.guards.watches]

    @property
    def segments(self) -> Segments:
        """Once their files are known to be readable."""
        for watch in self._watches():
            watch.require_readable()
        return self._segments

    def _group(self) -> None:
        for segment in self._segments:
            if not self._is_growing or segment.size > _MOST_COMPACTED:
                segment.rows.group(self.bits)

    def _remember(self, change: Callable[["HammingIndex"], object]) -> None:
        if self._folder is not None:
            self._unsaved.append(change)

    def _catch_up(self) -> None:
        """Apply the unsaved changes to what another writer has saved."""
        stored = self.latest()
        if stored is self:
            return
        if stored.bits != self.bits:
            raise InputError(f"{self._folder} now holds {stored.bits}-bit codes. Save elsewhere.")
        if self.encoder is not None:
            stored.require_encoder(self.encoder.id)
        coders = {index.text_coder.as_bytes() for index in (self, stored) if index.text_coder}
        if len(coders) > 1:
            raise InputError(f"{self._folder} now has another text coder. Open it again.")
        for change in self._unsaved:
            change(stored)
        self.encoder = self.encoder or stored.encoder
        self.label_names, self._integer_ids = stored.label_names, stored._integer_ids
        self.look_bits, self.notes = stored.look_bits, stored.notes
        self.text_width, self.text_coder = stored.text_width, stored.text_coder
        self._segments, self._generation = stored._segments, stored._generation


def _page(
    segments: Sequence[Segment], start: int, count: int, flags: Callable[[Segment], np.ndarray]
) -> list[Id]:
    ids: list[Id] = []
    for segment in segments:
        if len(ids) == count:
            break
        positions = np.flatnonzero(flags(segment))
        ids += segment.rows.ids.take(positions[start : start + count - len(ids)]).tolist()
        start = max(start - len(positions), 0)
    return ids


def salvaged(folder: Path, bits: int | None) -> tuple[HammingIndex | None, bool]:
    """What is left of a damaged index, and whether that is all. Its `commit` replaces the rest.

    Args:
        bits: For an empty index, should nothing be left.
    """
    if found := salvage(folder):
        index = HammingIndex._of(folder, found.manifest, found.segments)
    elif bits:
        index = HammingIndex(bits)
    else:
        return None, False
    index._folder, index._is_salvaged = folder.resolve(), True
    return index, bool(found and found.is_whole)
