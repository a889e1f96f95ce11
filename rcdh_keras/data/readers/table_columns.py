"""A table as it was read: its header and its columns."""

import array
import collections
import functools
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from rcdh_keras.data.labelling import captions, names
from rcdh_keras.data.paths import clean, looks_like_photo
from rcdh_keras.data.readers import flags
from rcdh_keras.data.readers.source import Source
from rcdh_keras.errors import some

Row = tuple[int, list[str]]  # A line number and that line's cells.
_HEADER_WITHIN = 50
Name = str | tuple[str, ...]  # A tuple is the path of a nested field.
_ROWS_A_BLOCK = 4096


# Finds the header among the first rows of a table.


def is_header(source: Source, cells: list[str]) -> bool:
    named = source.image_column and not source.image_column.isdecimal()
    known = (str(source.image_column),) if named else names.PHOTO + names.LABEL
    keys = {*map(names.key, cells)} & {*map(names.key, known)}
    return bool(keys) and not any(map(looks_like_photo, cells))


def split_header(source: Source, rows: Iterable[Row]) -> tuple[list[str], Iterator[Row]]:
    """The header (empty if there is none) and the rows below it; titles above are dropped."""
    rows = (row for row in rows if any(map(str.strip, row[1])))
    top = [row for row in itertools.islice(rows, _HEADER_WITHIN) if not _is_rule(row[1])]
    first = next((at for at, row in enumerate(top) if any(map(looks_like_photo, row[1]))), None)
    filled = [sum(bool(cell.strip()) for cell in cells) for _, cells in top]
    wide = [at for at in range(len(top))[:first] if filled[at] >= min(2, max(filled))]
    if named := [at for at in wide if is_header(source, top[at][1])]:
        at = max(named, key=lambda at: (filled[at], -at))
    elif not wide:
        return [], itertools.chain(top[first:], rows)
    elif first is None and (_is_data(top[wide[0]][1]) or (source.image_column or "").isdecimal()):
        return [], itertools.chain(top[wide[0] :], rows)
    else:
        at = wide[0] if first is None else wide[-1]
    header, below = top[at][1], [cells for _, cells in top[at + 1 :]]
    # Files that were joined end to end repeat their header.
    body = (row for row in itertools.chain(top[at + 1 :], rows) if row[1] != header)
    # R and CelebA leave out the name of the first column.
    shifted = not named and below and all(len(row) == len(header) + 1 and row[-1] for row in below)
    return ["", *header] if shifted and all(map(_is_data, below)) else header, body


def _is_rule(cells: list[str]) -> bool:
    """The line under the header of a Markdown table."""
    return all(re.fullmatch(r"(:?-{3,}:?|:-+:?|-+:)?", cell.strip()) for cell in cells)


def _is_data(cells: list[str]) -> bool:
    """Whether flags follow the first cell. pandas names columns 0, 1, and so on."""
    rest = [cell.strip() for cell in cells[1:]]
    numbered = rest == list(map(str, range(len(rest)))) and cells[0].strip() in ("", "0")
    return any(rest) and not numbered and all(flags.meaning(cell) != flags.OTHER for cell in rest)


# A table's cells by column, and what kind of values each column holds.


class Column:
    """Cells as numbers into the table's vocabulary, so that 20 million of them take 80 MB."""

    def __init__(self, number: int, name: Name, codes: np.ndarray, values: list[str]) -> None:
        path = [names.label(part) for part in ((name,) if isinstance(name, str) else name)]
        self.number, self.name, self.leaf = number, ".".join(path), path[-1]
        self.parent, self.key = names.key("".join(path[-2:-1])), names.key(self.leaf)
        self.title = self.name or str(number + 1)  # What the flags call it.
        self.codes, self._values = codes, values

    def cells(self, count: int | None = None) -> list[str]:
        return list(map(self._values.__getitem__, self.codes[:count].tolist()))

    @functools.cached_property
    def counts(self) -> dict[int, int]:
        """How often each code occurs."""
        counts = np.bincount(self.codes)
        return dict(zip(np.flatnonzero(counts).tolist(), counts[counts > 0].tolist(), strict=True))

    @functools.cached_property
    def distinct(self) -> list[str]:
        """In the order of `counts`."""
        return [self._values[code] for code in self.counts]

    def mapped(self, results: Sequence[int]) -> np.ndarray:
        """For each row, the one of `results` that goes with its cell in `distinct`."""
        lookup = np.zeros(max(self.counts) + 1, np.int32)
        lookup[list(self.counts)] = results
        return lookup[self.codes]

    def first_row(self, cell: str) -> int:
        return self.cells().index(cell)

    @functools.cached_property
    def is_empty(self) -> bool:
        return all(cell in ("", "{}") for cell in self.distinct)

    @functools.cached_property
    def has_captions(self) -> bool:
        cells = list(filter(None, self.cells(1000)))
        return not self.names_labels and captions.are_captions(set(cells), len(cells))

    @functools.cached_property
    def has_photos(self) -> bool:
        return any(map(looks_like_photo, self.cells(99)))

    @functools.cached_property
    def is_numeric(self) -> bool:
        return all(flags.number(cell) is not None for cell in filter(None, self.distinct))

    @functools.cached_property
    def is_fractions(self) -> bool:
        return self.is_numeric and all(
            0 <= (flags.number(cell) or 0) <= 1 for cell in self.distinct
        )

    @functools.cached_property
    def is_flag(self) -> bool:
        """Mostly 0 or 1: the rest is then reported as damage, not taken for another layout."""
        if len(self.counts) > 1000:
            return False
        cells = zip(map(flags.meaning, self.distinct), self.counts.values(), strict=True)
        kinds = [(kind, count) for kind, count in cells if kind != flags.BLANK]
        others = [count for kind, count in kinds if kind == flags.OTHER]
        sure = sum(count for kind, count in kinds if kind not in (flags.OTHER, flags.UNSURE))
        if self.names_labels:
            return not others and sure > 0
        return sure >= sum(others) * min(len(others), 9)

    @functools.cached_property
    def names_labels(self) -> bool:
        if self.parent and self.key in ("name", "names"):
            return self.parent in (*names.LABEL, "objects", "annotations", "object")
        return names.stem(self.leaf) in names.LABEL

    @functools.cached_property
    def is_bookkeeping(self) -> bool:
        if self.names_labels:
            return False
        if self.parent in names.BOX or names.is_bookkeeping(self.leaf, self.is_flag):
            return True
        if self.key in ("x", "y", "w", "h"):
            return self.is_numeric and not self.is_flag
        cells = set(filter(None, self.distinct[:20]))
        return bool(cells - {"train"}) and all(map(names.is_split, cells))

    @functools.cached_property
    def counts_rows(self) -> bool:
        count = len(self.codes)
        if count < 3 or len(self.counts) < count:
            return False
        return any(self.cells() == list(map(str, range(at, at + count))) for at in (0, 1))


class Table:
    def __init__(self, source: Source, header: Sequence[Name], rows: Iterable[Row]) -> None:
        """`header` is read after `rows`, which may still add to it."""
        vocabulary: dict[str, int] = collections.defaultdict(itertools.count().__next__)
        vocabulary[""]
        widths, self.lines, blocks = array.array("i"), array.array("i"), []
        rows = iter(rows)
        while True:
            flat, first = array.array("i"), len(widths)
            for line, cells in itertools.islice(rows, _ROWS_A_BLOCK):
                flat.fromlist([*map(vocabulary.__getitem__, cells)])
                widths.append(len(cells))
                self.lines.append(line)
            if first == len(widths):
                break
            blocks.append(_padded(flat, np.array(widths[first:])))
        if not blocks:
            raise source.error("holds no photos.")
        self.source, self.has_header, self.widths = source, bool(header), np.array(widths)
        cells_by_column = np.zeros((max(len(header), max(widths)), len(widths)), np.int32)
        for start in reversed(range(0, len(widths), _ROWS_A_BLOCK)):
            block = blocks.pop()
            cells_by_column[: block.shape[1], start : start + len(block)] = block.T
        values = list(map(clean, vocabulary))
        self.columns = [
            Column(at, header[at] if at < len(header) else "", codes, values)
            for at, codes in enumerate(cells_by_column)
        ]

    @property
    def is_label_studios(self) -> bool:
        return {"annotationid", "leadtime"} <= {column.key for column in self.columns}

    def find(self, name: str, flag: str) -> Column:
        """By its name, or else by its number from 1."""
        for same in (names.label, names.key):
            for column in self.columns:
                if same(name) == same(column.name):
                    return column
        if name.isdecimal() and 1 <= int(name) <= len(self.columns):
            return self.columns[int(name) - 1]
        raise self.source.error(f"{flag}: no column is named {name!r}. There are {self.titles()}.")

    def titles(self) -> str:
        return some((repr(column.title) for column in self.columns), 20)


def _padded(flat: array.array, widths: np.ndarray) -> np.ndarray:
    block = np.zeros((len(widths), widths.max()), np.int32)
    block[np.arange(block.shape[1]) < widths[:, None]] = flat
    return block
