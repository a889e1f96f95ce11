"""Splits the cells of a labels column into label names."""

import ast
import collections
import json
import re
import warnings
from collections.abc import Sequence

from rcdh_keras.data.readers.source import Source

# Headers which say that a cell may hold several labels.
PLURAL_NAMES = (
    *("labels", "tags", "classes", "categories", "keywords", "genres", "concepts"),
    *("target", "targets", "attributeids", "findinglabels"),
)
_QUOTED = re.compile(r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\"""")


def split(
    source: Source, cells: list[str], lines: Sequence[int], header: str, one_a_row: bool
) -> list[list[str]]:
    """The labels in each cell. `one_a_row` says that photos come on several rows."""
    first_line = dict(zip(reversed(cells), reversed(lines), strict=True))
    plain = {cell: line for cell, line in first_line.items() if cell and not _is_list(cell)}
    separator = source.separator or _separator(source, plain, header, one_a_row)
    parsed = {}
    for cell, line in first_line.items():
        if _is_list(cell):
            labels = _list_items(source, cell, line)
        elif separator == "none":
            labels = [cell]
        else:
            labels = cell.split(None if separator in ("space", " ") else separator)
        parsed[cell] = [label for label in labels if label.strip()]
    return [parsed[cell] for cell in cells]


def _is_list(cell: str) -> bool:
    return cell.startswith(("[", "('", '("', "{'")) or cell in ("()", "set()")


def _list_items(source: Source, cell: str, line: int) -> list[str]:
    """A list as JSON, Python or NumPy writes it; NumPy's has no commas."""
    if cell in ("()", "set()"):
        return []
    try:
        items = json.loads(cell)
        if set(map(type, items)) <= {str, int}:
            return list(map(str, items))
    except (ValueError, RecursionError):
        inside = cell[1:-1]
        if cell[-1] in "])}" and not _QUOTED.sub("", inside).strip(", \n"):
            return [ast.literal_eval(item) for item in _QUOTED.findall(inside)]
        if cell[-1] == "]" and not set(inside) & set("'\"[]{}") and "..." not in inside:
            return inside.split("," if "," in inside else None)
    raise source.error(f"{cell[:60]!r} is not a whole list of label names.", line)


def _separator(source: Source, cells: dict[str, int], header: str, one_a_row: bool) -> str:
    used = {mark: [cell for cell in cells if mark in cell] for mark in ",;|\n"}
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
    warnings.warn(
        f"{source.path}: took {spaced[0]!r} as {'several labels' if shared else 'one label'}. "
        f"If that is wrong, give --separator {other}.",
        stacklevel=2,
    )
    return choice
