"""CSV and TSV files."""

import collections
import csv
import itertools
import os
import re
from collections.abc import Iterator
from pathlib import Path

from rcdh_keras.data import spreadsheets
from rcdh_keras.data.paths import PathFinder, looks_like_photo
from rcdh_keras.data.readers import table
from rcdh_keras.data.readers.source import Source, Tagging
from rcdh_keras.data.readers.table_columns import Row, is_header


def recognises(source: Source) -> bool:
    return not source.opening.startswith("<")


def read(source: Source) -> Tagging:
    return table.read(source, rows_of(source))


def rows_of(source: Source) -> Iterator[Row]:
    declared = re.match(r'"?sep=(.)"?\n', source.opening)
    delimiter = declared[1] if declared else max(",\t;|", key=lambda mark: _fit(source, mark))
    return itertools.islice(_rows(source, delimiter), bool(declared), None)


def _rows(source: Source, delimiter: str) -> Iterator[Row]:
    lines = (match[0] for match in re.finditer(r".*\n|.+", source.text))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line, has_quoted = 1, spreadsheets.QUOTED.search(source.text)
    try:
        for cells in reader:
            # A quote that is never closed swallows the photos below it.
            if reader.line_num > line and any(
                _swallows_a_photo(cell, delimiter, source.path.parent) for cell in cells
            ):
                raise csv.Error("a quote is not closed")
            yield line, list(map(spreadsheets.as_given, cells)) if has_quoted else cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise source.error(f"{error}. Check the quotes on this line.", line) from None


def _swallows_a_photo(cell: str, delimiter: str, folder: Path) -> bool:
    """A file's own name may have line breaks too."""
    first, *below = (any(map(looks_like_photo, line.split(delimiter))) for line in cell.split("\n"))
    is_one_name = looks_like_photo(cell) and not (first or any(below[:-1]))
    return any(below) and not (is_one_name or os.path.exists(PathFinder(folder).find(cell)))


def _fit(source: Source, delimiter: str) -> tuple[bool, int, int]:
    """How much the first lines look like a table when cut at `delimiter`."""
    lines = [line[:100_000] for line in source.opening.split("\n")[:200]]
    cut = (
        next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), []) for line in lines
    )
    rows = [cells for cells in cut if len(cells) > 1]
    widths = collections.Counter(map(len, rows))
    return (
        any(is_header(source, cells) for cells in rows[:10]),
        sum(any(map(looks_like_photo, cells)) for cells in rows),
        max(widths.values(), default=0),
    )
