"""Finds the header among the first rows of a table."""

import itertools
import re
from collections.abc import Iterable, Iterator

from rcdh_keras.data.labelling import names
from rcdh_keras.data.paths import looks_like_photo
from rcdh_keras.data.readers import flags
from rcdh_keras.data.readers.source import Source

Row = tuple[int, list[str]]  # A line number and that line's cells.
_HEADER_WITHIN = 50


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
