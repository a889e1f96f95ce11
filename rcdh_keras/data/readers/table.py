"""Finds the header, the photos and the labels in rows of cells, whatever file they came from."""

import array
import collections
import itertools
import re
import warnings
from collections.abc import Iterable, Iterator

import numpy as np

from rcdh_keras.data.collection import positional_names
from rcdh_keras.data.paths import clean, looks_like_photo
from rcdh_keras.data.readers import label_cells
from rcdh_keras.data.readers.source import Source, Tagging

Row = tuple[int, list[str]]  # A line number and that line's cells.

# Header names in the form that `_key` gives them, the most telling first.
_IMAGE_NAMES = (
    *("path", "filepath", "imagepath", "imgpath", "photopath", "file", "filename", "fname"),
    *("image", "img", "photo", "picture", "imagefile", "imagename", "imageid", "photoid"),
    *("imageindex", "name", "id"),
)
_LABEL_NAMES = (*label_cells.PLURAL_NAMES, "label", "tag", "class", "category", "labelname")
_INDEX_NAMES = ("", "index", "idx", "unnamed0", "id", "row", "rowid", "imageid")
_FLAGS = {
    **dict.fromkeys(["true", "yes", "y", "x", "wahr", "vrai"], 1),
    **dict.fromkeys(["false", "no", "n", "", "falsch", "faux"], 0),
}
_ZERO_OR_ONE = re.compile(r"[01]([.,]0+)?([eE][-+]?0+)?")
_HEADER_WITHIN = 50


def read(source: Source, rows: Iterable[Row]) -> Tagging:
    header, body = _split_header(source, (row for row in rows if any(map(str.strip, row[1]))))
    table = _Table(source, header, body)
    if not len(table.lines):
        raise source.error("holds no photos.")
    image = table.image_column()
    photos = table.texts(image)
    if "" in photos:
        raise source.error("the photo's name is missing.", table.lines[photos.index("")])
    columns = table.label_columns(image)
    named = len(columns) == 1 and _key(table.names[columns[0]]) in _LABEL_NAMES
    if columns and not named and table.are_flags(columns):
        names = [table.names[column] for column in columns]
        names = names if header else positional_names(len(columns))
        return Tagging.from_matrix(source.path.parent, photos, names, table.flags(columns))
    repeated = len(set(photos)) < len(photos)
    lists = [
        label_cells.split(source, table.texts(at), table.lines, _key(table.names[at]), repeated)
        for at in columns
    ]
    by_row = zip(*lists, strict=True) if lists else [()] * len(photos)
    labels = map(itertools.chain.from_iterable, by_row)
    return Tagging.from_lists(source.path.parent, zip(photos, labels, strict=True))


def is_header(source: Source, cells: list[str]) -> bool:
    known = (source.image_column,) if source.image_column else _IMAGE_NAMES + _LABEL_NAMES
    return not any(map(looks_like_photo, cells)) and bool({*map(_key, cells)} & {*map(_key, known)})


def _flag(value: str) -> int:
    """0 or 1, or -1 for anything else."""
    return int(value[0]) if _ZERO_OR_ONE.fullmatch(value) else _FLAGS.get(value.lower(), -1)


def _key(name: str) -> str:
    return re.sub(r"[\W_]+", "", clean(name).casefold())


def _split_header(source: Source, rows: Iterator[Row]) -> tuple[list[str], Iterator[Row]]:
    """The header (empty if there is none) and the rows below it; titles above are dropped."""
    top = list(itertools.islice(rows, _HEADER_WITHIN))
    first = next((at for at, row in enumerate(top) if any(map(looks_like_photo, row[1]))), None)
    filled = [sum(bool(cell.strip()) for cell in cells) for _, cells in top]
    wide = [at for at in range(len(top))[:first] if filled[at] >= min(2, max(filled))]
    named = [at for at in wide if is_header(source, top[at][1])]
    if named:
        at = max(named, key=lambda at: (filled[at], -at))
    elif wide:
        at = wide[0] if first is None else wide[-1]
    else:
        return [], itertools.chain(top[first:], rows)
    header = top[at][1]
    # Files that were joined end to end repeat their header.
    return header, (row for row in itertools.chain(top[at + 1 :], rows) if row[1] != header)


class _Table:
    """Cells as numbers into one vocabulary, so that 20 million of them take 80 MB."""

    def __init__(self, source: Source, header: list[str], rows: Iterable[Row]) -> None:
        self.source, self.has_header = source, bool(header)
        vocabulary: dict[str, int] = collections.defaultdict(itertools.count().__next__)
        vocabulary[""]
        flat, widths, self.lines = array.array("i"), array.array("i"), array.array("i")
        for line, cells in rows:
            flat.fromlist([*map(vocabulary.__getitem__, cells)])
            widths.append(len(cells))
            self.lines.append(line)
        self.values = [clean(value) for value in vocabulary]
        self.widths = np.array(widths)
        width = max(len(header), max(widths, default=0))
        self.cells = np.zeros((len(widths), width), np.int32, order="F")  # Read by column.
        self.cells[np.arange(width) < self.widths[:, None]] = flat
        self.names = [clean(name) for name in header] + [""] * (width - len(header))
        self.flag_of = np.array([*map(_flag, self.values)], np.int8)
        self.filled = np.array([bool(value) for value in self.values])

    def texts(self, column: int) -> list[str]:
        return [self.values[code] for code in self.cells[:, column].tolist()]

    def image_column(self) -> int:
        if self.source.image_column:
            return self._find(self.source.image_column, "--image-column")
        columns = range(len(self.names))
        with_photos = [
            at
            for at in columns
            if any(looks_like_photo(self.values[c]) for c in self.cells[:99, at])
        ]
        keys = {_key(self.names[at]): at for at in reversed(with_photos or columns)}
        named = [keys[name] for name in _IMAGE_NAMES if name in keys]
        if named or len(with_photos) == 1:
            return (named or with_photos)[0]
        raise self.source.error(
            f"cannot tell which column names the photos. Give --image-column, one of {self._all()}."
        )

    def label_columns(self, image: int) -> list[int]:
        if self.source.label_columns:
            return [self._find(name, "--label-column") for name in self.source.label_columns]
        rest = [
            at for at in range(len(self.names)) if at != image and not self._is_filler(at, image)
        ]
        if not self.has_header:
            return rest
        flags = [at for at in rest if self.names[at] and self._is_flag(at)]
        texts = [at for at in rest if at not in flags]
        named = [at for at in texts if re.sub(r"\d+$", "", _key(self.names[at])) in _LABEL_NAMES]
        spill = [at for at in rest if at > image and not self.names[at]]
        if len({re.sub(r"\d+$", "", _key(self.names[at])) for at in named}) == 1:
            # Unquoted commas spill a last column of labels into cells without a header.
            if spill and min(spill) != max(named) + 1:
                raise self._too_many_cells(spill[0])
            return named + spill
        if spill:
            raise self._too_many_cells(spill[0])
        if len(flags) > len(named) or (flags and not named):
            if texts:
                ignored = ", ".join(self.names[at] for at in texts)
                warnings.warn(
                    f"{self.source.path}: not 0/1, so not labels: {ignored}", stacklevel=2
                )
            return flags
        if len(texts) > 1:
            raise self.source.error(
                "cannot tell which column holds the labels. Give --label-column, from "
                f"{self._all()}."
            )
        return texts

    def are_flags(self, columns: list[int]) -> bool:
        return all(map(self._is_flag, columns))

    def flags(self, columns: list[int]) -> np.ndarray:
        for row in np.flatnonzero(self.widths <= max(columns))[:1]:
            raise self.source.error(
                f"has {self.widths[row]} cells, and the table has {max(columns) + 1} columns. "
                "Give every label a 0 or a 1.",
                self.lines[row],
            )
        names = collections.Counter(self.names[at] for at in columns)
        if self.has_header and names.most_common(1)[0][1] > 1:
            raise self.source.error(f"two columns are named {names.most_common(1)[0][0]!r}.")
        matrix = np.stack([self.flag_of.take(self.cells[:, at]) for at in columns], axis=1)
        for row, at in np.argwhere(matrix < 0)[:1]:
            column = columns[at]
            raise self.source.error(
                f"column {self.names[column] or column + 1} holds {self.texts(column)[row]!r}, "
                "not 0, 1, TRUE or FALSE. Mend it, or name the label columns with --label-column.",
                self.lines[row],
            )
        return matrix

    def _is_flag(self, column: int) -> bool:
        """Mostly 0 or 1: the rest is then reported as damage, not taken for another layout."""
        codes = self.cells[:, column]
        if (self.flag_of.take(codes) >= 0).all() and self.filled.take(codes).any():
            return True  # The usual column; the counts below would say the same, more slowly.
        flags = self.flag_of[codes[self.filled[codes]]]
        others = len(np.unique(codes[self.flag_of[codes] < 0]))
        if _key(self.names[column]) in _LABEL_NAMES:
            return others == 0 and len(flags) > 0
        return bool((flags >= 0).sum() >= (flags < 0).sum() * min(others, 9))

    def _is_filler(self, column: int, image: int) -> bool:
        """An empty column without a name, or a row number."""
        codes, name = self.cells[:, column], _key(self.names[column])
        if not self.names[column] and not self.filled[codes].any():
            return True
        if column > image and name not in _INDEX_NAMES[1:]:
            return False
        if name in _INDEX_NAMES:
            return True
        texts = self.texts(column)
        counting = ([str(start + row) for row in range(len(texts))] for start in (0, 1))
        return len(texts) > 2 and texts in counting

    def _too_many_cells(self, column: int) -> Exception:
        return self.source.error(
            "has more cells than the header has names. Put quotes round a cell that holds the "
            "delimiter, or name the column.",
            self.lines[int(self.filled[self.cells[:, column]].argmax())],
        )

    def _find(self, name: str, flag: str) -> int:
        for same in (clean, _key):
            if same(name) in (names := [same(column) for column in self.names]):
                return names.index(same(name))
        raise self.source.error(f"{flag}: no column is named {name!r}. There are {self._all()}.")

    def _all(self) -> str:
        return ", ".join(repr(name) for name in self.names[:20])
