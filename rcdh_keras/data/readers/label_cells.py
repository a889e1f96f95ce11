"""Splits the cells of a labels column into label names."""

import ast
import collections
import contextlib
import json
import re
import warnings
from typing import Any

import numpy as np

from rcdh_keras.data.labelling import names
from rcdh_keras.data.readers import flags, hierarchy, label_studio
from rcdh_keras.data.readers.source import SEPARATOR, Source
from rcdh_keras.data.readers.table_columns import Column, Table

PLURAL_NAMES = names.PLURAL
# Each mark between labels, with its forms in Chinese, Japanese and Arabic.
MARKS = {",": ",\uff0c\u3001\uff64\u060c", ";": ";\uff1b\u061b", "|": "|\uff5c", "\n": "\n"}
_QUOTED = re.compile(r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\"""")
_MISSING = {"nan", "NaN", "null", "NULL", "<NA>", "N/A", "#N/A", "n/a", "\\N"}  # As tools print it.
_EMPTY = ("()", "set()", "{}")
_BETWEEN_NUMBERS = re.compile(r"[\s,;|\[\]()]+")
_QUOTED_NUMBER = re.compile(r"""(['"])(-?[0-9.]+)\1""")


def split(table: Table, column: Column, one_a_row: bool, quiet: bool = False) -> list[list[str]]:
    """The labels in each cell. `one_a_row` says that photos come on several rows."""
    cells = column.cells()
    first_line = dict(zip(reversed(cells), reversed(table.lines), strict=True))
    # Label Studio writes one choice as it is, and several as JSON.
    usual = "none" if table.is_label_studios else None
    with warnings.catch_warnings(action="ignore") if quiet else contextlib.nullcontext():
        parsed = split_cells(table.source, first_line, column.key, one_a_row, usual)
    return [parsed[cell] for cell in cells]


def split_cells(
    source: Source,
    first_line: dict[str, int],
    header: str,
    one_a_row: bool,
    usual: str | None = None,
) -> dict[str, list[str]]:
    """The labels in each of the different cells, which come with their line numbers or with 0."""
    source.follows("separator")
    texts = {cell: names.label(cell) for cell in first_line if cell not in _MISSING}
    plain = {text: first_line[cell] for cell, text in texts.items() if text and not _is_list(text)}
    separator = source.separator or usual or _separator(source, plain, header, one_a_row)
    if separator != "none" or any(" " in text for text in plain):
        source.account.choices[f"{SEPARATOR} {header}".strip()] = separator
    parsed: dict[str, list[str]] = {cell: [] for cell in first_line}
    for cell, text in texts.items():
        if _is_list(text):
            labels = _list_items(source, text, first_line[cell])
        elif separator == "none":
            labels = [text]
        elif separator in MARKS:
            labels = re.split(f"[{MARKS[separator]}]", text)
        else:
            labels = text.split(None if separator in ("space", " ") else separator)
        parsed[cell] = list(filter(None, map(str.strip, labels)))
    return parsed


def are_numbers(column: Column) -> bool:
    items = (item for cell in column.distinct for item in _items(cell))
    return all(flags.number(item) is not None for item in items)


def multi_hot(table: Table, column: Column) -> np.ndarray | None:
    """`[rows, labels]`, if each cell is a list of flags rather than of class numbers."""
    if column.parent in ("objects", "annotations"):  # One class number for each object.
        return None
    rows, joined = [], any(re.fullmatch("0[01]{2,}", cell) for cell in column.distinct)
    for cell in column.distinct:
        items = list(cell) if joined else _items(cell)
        if any(flags.meaning(item) == flags.OTHER for item in set(items)):
            return None
        rows.append(items)
    widths = collections.Counter(map(len, filter(None, rows))) or {0: 0}
    width = max(widths, key=widths.__getitem__)
    # Class numbers would not repeat within a photo.
    repeated = any(len(set(row)) < len(row) or row[:2] == ["1", "0"] for row in rows)
    if width < 2 or not repeated or (len(widths) > 1 and (width == 2 or min(widths) == 1)):
        return None
    counting = flags.Counting(table.source, {item for row in rows for item in row})
    states = {item: counting(item) for item in {item for row in rows for item in row}}
    for cell, row in zip(column.distinct, rows, strict=True):
        wrong = [item for item in set(row) if states[item] not in (flags.NO, flags.YES)]
        if wrong or len(row) not in (0, width):
            cause = (
                f"{cell[:60]!r} is not a list of {width} zeros and ones, as the other rows have."
            )
            raise table.source.error(cause, table.lines[column.first_row(cell)])
    hot = np.array([[states[item] for item in row] or [0] * width for row in rows], bool)
    return hot[column.mapped(range(len(rows)))]


def _items(cell: str) -> list[str]:
    return list(filter(None, _BETWEEN_NUMBERS.split(_QUOTED_NUMBER.sub(r"\2", cell))))


def listed_names(value: Any) -> list[str] | None:
    """The labels in parsed JSON, if it plainly is a list of them."""
    if isinstance(value, list) and set(map(type, value)) <= {str, int}:
        return list(map(str, value))
    if isinstance(value, dict) and all(item is True or item is False for item in value.values()):
        return [name for name, present in value.items() if present]
    listed = label_studio.names_in(value)
    return _answers(value) if listed is None and isinstance(value, dict) else listed


def _answers(attributes: dict[str, Any]) -> list[str] | None:
    """As the VGG Image Annotator has them: for each attribute one choice, or the ticked ones."""
    labels = []
    for attribute, value in attributes.items():
        if isinstance(value, dict) and all(isinstance(item, bool) for item in value.values()):
            labels += [hierarchy.joined(attribute, name) for name in value if value[name]]
        elif isinstance(value, str):
            labels += label_studio.answered(attribute, value)
        else:
            return None
    return labels


def _is_list(cell: str) -> bool:
    return cell.startswith(("[", "('", '("', "{'", '{"')) or cell in _EMPTY


def _list_items(source: Source, cell: str, line: int) -> list[str]:
    """A list as JSON, Python or NumPy writes it; NumPy's has no commas."""
    if cell in _EMPTY:
        return []
    try:
        if (items := listed_names(json.loads(cell))) is not None:
            return items
    except (ValueError, RecursionError):
        inside = cell[1:-1]
        if cell[-1] in "])}" and not _QUOTED.sub("", inside).strip(", \n"):
            with contextlib.suppress(SyntaxError), warnings.catch_warnings(action="ignore"):
                return [ast.literal_eval(item) for item in _QUOTED.findall(inside)]
        if cell[-1] == "]" and not set(inside) & set("'\"[]{}") and "..." not in inside:
            parts = re.split(f"[{MARKS[',']}]", inside)
            return parts if len(parts) > 1 else inside.split()
    raise source.error(f"{cell[:60]!r} is not a whole list of label names.", line)


def _separator(source: Source, cells: dict[str, int], header: str, one_a_row: bool) -> str:
    used = {mark: [*filter(re.compile(f"[{MARKS[mark]}]").search, cells)] for mark in MARKS}
    marks = [mark for mark in used if used[mark]]
    if len(marks) > 1:
        example = min(used[marks[1]], key=cells.__getitem__)
        raise source.error(
            f"labels are separated by both {marks[0]!r} and {marks[1]!r}, as in {example!r}. "
            "Say which with --separator.",
            cells[example],
        )
    if marks:
        return marks[0]
    spaced = sorted((cell for cell in cells if " " in cell), key=cells.__getitem__)
    if not spaced or (one_a_row and header not in PLURAL_NAMES):
        return "none"
    return _space_or_none(source, cells, spaced, header)


def _space_or_none(source: Source, cells: dict[str, int], spaced: list[str], header: str) -> str:
    """Is "haze primary" two labels, or one like "traffic light"? Separate labels recombine."""
    words = collections.Counter(word for cell in cells for word in set(cell.split()))
    shared = [word for word, count in words.items() if count > 1]
    if len(cells) > len(words) or all(word.isdigit() for word in words):
        return "space"
    if header not in PLURAL_NAMES:
        return "none"
    if len(shared) == 1 and shared[0] not in cells:
        raise source.error(
            f"{spaced[0]!r} may be one label or several. Give --separator space or "
            "--separator none.",
            cells[spaced[0]],
        )
    choice, other = ("space", "none") if shared else ("none", "space")
    source.warn_of_split(spaced[0], "several labels" if shared else "one label", other)
    return choice
