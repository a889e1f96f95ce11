"""A run of entries that never changes. An index is a short list of them."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from rcdh_keras.search.codes import as_bitmap, as_flags
from rcdh_keras.search.entry import History, PhotoFile, file_name, marks_of, name_key
from rcdh_keras.search.in_folder import columns, stored_labels
from rcdh_keras.search.in_folder.guards import Guards
from rcdh_keras.search.scans.cells import Cells, are_worth_grouping
from rcdh_keras.search.text_codes import blocks


class Edits(NamedTuple):
    """The rows of a segment by what their histories say."""

    rejected: dict[str, list[int]]  # By label.
    without_source: list[int]  # Their source gave no labels.
    names: dict[int, str]  # Of uploads.


@dataclasses.dataclass(eq=False)
class Rows:
    """The data of a segment, which removals share instead of copying."""

    words: np.ndarray
    ids: columns.Column
    files: columns.Column | None  # "stamp path", or "" for an entry without a file.
    labels: stored_labels.StoredLabels
    looks: np.ndarray | None = None  # In 8-byte words.
    has_look: np.ndarray | None = None  # A bitmap, if only some rows of `looks` are filled.
    predictions: columns.Column | None = None  # "tags scores", or "".
    query_codes: columns.Column | None = None  # In hex, or "".
    stored: dict[str, list[str]] = dataclasses.field(default_factory=dict)  # Part -> file, hash.
    tables: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    histories: columns.Column | None = None  # In JSON, or "".
    cells: Cells | None = None
    is_due: bool = True  # To be considered for cells.
    guards: Guards = dataclasses.field(default_factory=Guards)
    text_codes: np.ndarray | None = None  # As `blocks.laid_out` gives them.

    def words_at(self, positions: np.ndarray | np.int64) -> np.ndarray:
        self.guards.verify_rows("codes", positions)
        return self.words.take(positions, axis=0)

    def group(self, bits: int) -> None:
        """Give it cells if they are likely to pay. Searches go on meanwhile, by the scan."""
        if self.is_due and self.cells is None and are_worth_grouping(self.words, bits):
            from rcdh_keras.search.scans.cell_search import grouped  # Imports Numba.

            self.guards.verify("codes")
            self.cells = grouped(self.words)
        self.is_due = False

    def looks_or_blanks(self, words: int) -> tuple[np.ndarray, np.ndarray | None]:
        """`looks` and `has_look`, also for rows that were added without look codes."""
        if self.looks is not None:
            return self.looks, self.has_look
        blanks = np.zeros((len(self.words), words), np.uint64)
        blanks.flags.writeable = False
        return blanks, np.zeros(-(-len(blanks) // 64), np.uint64)

    def look_at(self, position: np.int64) -> np.ndarray | None:
        if self.looks is None or (self.has_look is not None and not _bit(self.has_look, position)):
            return None
        self.guards.verify_rows("looks", position)
        return self.looks[position].view(np.uint8)

    def verified_text_codes(self) -> np.ndarray | None:
        self.guards.verify("text_codes")
        return self.text_codes

    def text_code_at(self, position: np.int64) -> np.ndarray | None:
        if (held := self.text_codes) is None:
            return None
        self.guards.verify_rows("text_codes", position // (blocks.LANES if held.ndim == 3 else 1))
        code = blocks.rows_at(held, np.array([position]))[0]
        return code if code.any() else None

    @functools.cached_property
    def edits(self) -> Edits:
        found, column = Edits({}, [], {}), self.histories
        rows = np.zeros(0, np.int64) if column is None else columns.filled(column)
        for row, text in zip(
            rows.tolist(), () if column is None else column.take(rows), strict=True
        ):
            history = History.of(text) or History()
            for label in history.absent:
                found.rejected.setdefault(label, []).append(row)
            if not history.source:
                found.without_source.append(row)
            if history.name:
                found.names[row] = history.name
        return found

    def label_odds(self, column: int) -> tuple[np.ndarray, np.ndarray]:
        """The rows that have a score in this column, and its log-odds."""
        verify = functools.partial(self.guards.verify_rows, "by_score")
        return stored_labels.column(self.table("by_score"), column, verify)

    def positions_of(self, ids: np.ndarray) -> np.ndarray:
        """Where each id stands last, or -1."""
        asked, at = self.candidates("by_id", columns.of_ids(ids))
        same, positions = self.ids.take(at) == ids[asked], np.full(len(ids), -1)
        np.maximum.at(positions, asked[same], at[same])
        return positions

    def candidates(self, name: str, hashes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        verify = functools.partial(self.guards.verify_rows, name)
        return columns.candidates(self.table(name), len(self.words), hashes, verify)

    def table(self, name: str) -> np.ndarray:
        """`by_id`, `by_file`, `by_name` or `by_score`; made now unless it was stored."""
        if name not in self.tables:
            self.tables[name] = self._new_table(name)
        return self.tables[name]

    def _new_table(self, name: str) -> np.ndarray:
        if name == "by_score":
            return stored_labels.table(
                [] if self.predictions is None else columns.whole(self.predictions)
            )
        if name == "by_id":
            hashes = columns.of_ids(columns.whole(self.ids))
        elif name == "by_name":
            ids, uploads = enumerate(columns.whole(self.ids).tolist()), self.edits.names
            names = (file_name(id, uploads.get(row)) for row, id in ids)
            hashes = columns.of_texts(map(name_key, names))
        else:
            files = () if self.files is None else columns.whole(self.files).tolist()
            parts = (text.partition(" ") for text in files)
            hashes = columns.of_texts(marks_of((path, stamp) for stamp, _, path in parts))
        return columns.table(hashes, len(self.words))


@dataclasses.dataclass(frozen=True, eq=False)
class Segment:
    rows: Rows
    alive: np.ndarray | None = None  # A bitmap; None while nothing is removed.
    stored: dict[str, list[str]] = dataclasses.field(default_factory=dict)  # That of `alive`.

    @classmethod
    def of(cls, rows: Rows) -> Self:
        """A segment in which an id that is given twice counts the last time."""
        ids = columns.whole(rows.ids)
        rising = ids.dtype != object and (ids[1:] > ids[:-1]).all()
        if rising or (ids.dtype == object and len(set(ids)) == len(ids)):
            return cls(rows)
        last = len(ids) - 1 - np.unique(ids[::-1], return_index=True)[1]
        flags = np.zeros(len(ids), bool)
        flags[last] = True
        return cls(rows, None if flags.all() else as_bitmap(flags))

    @property
    def size(self) -> int:
        """Rows, removed ones included."""
        return len(self.rows.words)

    @functools.cached_property
    def count(self) -> int:
        return self.size if self.alive is None else int(np.bitwise_count(self.alive).sum())

    @functools.cached_property
    def text_count(self) -> int:
        held = self.rows.verified_text_codes()
        return 0 if held is None else int((blocks.filled(held, self.size) & self.flags()).sum())

    def flags(self, labels: Sequence[int] = ()) -> np.ndarray:
        allowed = self.allowed(labels)
        return np.ones(self.size, bool) if allowed is None else as_flags(allowed, self.size)

    def untagged(self) -> np.ndarray:
        return self.flags() & ~self.rows.labels.tagged(self.size)

    def allowed(self, labels: Sequence[int]) -> np.ndarray | None:
        """A bitmap of the entries that have all of `labels`; None stands for all rows."""
        if not labels:
            return self.alive
        allowed = np.bitwise_and.reduce(list(map(self.rows.labels.having, labels)))
        return allowed if self.alive is None else allowed & self.alive

    def find(self, ids: np.ndarray) -> np.ndarray:
        """Each id's position, or -1 if it is absent or removed."""
        positions = self.rows.positions_of(ids)
        if self.alive is not None:
            positions[~_bit(self.alive, positions.clip(0))] = -1
        return positions

    def without(self, ids: np.ndarray) -> Self:
        positions = self.find(ids)
        if not len(gone := positions[positions >= 0].astype(np.uint64)):
            return self
        alive = as_bitmap(self.flags()) if self.alive is None else self.alive.copy()
        np.bitwise_and.at(alive, gone // 64, ~(np.uint64(1) << gone % 64))
        return dataclasses.replace(self, alive=alive, stored={})

    def with_marks(self, marks: list[str], table: str = "by_file") -> np.ndarray:
        """At least the positions that have one of these keys in that table."""
        if table == "by_file" and self.rows.files is None:
            return np.zeros(0, np.int64)
        positions = np.unique(self.rows.candidates(table, columns.of_texts(marks))[1])
        return positions if self.alive is None else positions[_bit(self.alive, positions)]


def file_of(text: str) -> PhotoFile:
    stamp, _, path = text.partition(" ")
    return PhotoFile(path, stamp)


def by_segment(
    segments: Sequence[Segment], positions: np.ndarray
) -> list[tuple[Segment, np.ndarray, np.ndarray]]:
    """For each segment: which of `positions` lie in it, and where in it."""
    parts, offset = [], 0
    for segment in segments:
        inside = (positions >= offset) & (positions < offset + segment.size)
        parts.append((segment, inside, positions[inside] - offset))
        offset += segment.size
    return parts


def _bit(bitmap: np.ndarray, positions: np.ndarray | np.int64) -> np.ndarray:
    return (bitmap[..., positions // 64] >> (positions % 64).astype(np.uint64)) & np.uint64(1) == 1
