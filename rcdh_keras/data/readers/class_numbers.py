"""Gives class numbers the names that a file beside their label file has for them."""

import contextlib
import re
import warnings
from pathlib import Path
from typing import Any

from rcdh_keras.data.labelling.names import key, label
from rcdh_keras.data.paths import is_visible, looks_like_photo
from rcdh_keras.data.readers import delimited
from rcdh_keras.data.readers.source import Source, Tagging
from rcdh_keras.errors import InputError, some

_NAMES_FILE = re.compile(
    r"(id2|idto)?(labels?|class(es)?|categor(y|ies)|attributes?|tags?)"
    r"(names?|map(ping)?|list|index|descriptions?|(num)?toname|2id|toid)?"
)
_SUFFIXES = (".txt", ".names", ".json", ".csv", ".tsv")
_NUMBER = re.compile(r"[0-9]{1,9}(\.0+)?")
Names = dict[int, str] | list[str]


def with_names(source: Source, tagging: Tagging) -> Tagging:
    """If all labels are class numbers, and the files beside it name them all in one way."""
    if not tagging.label_names or not all(map(_NUMBER.fullmatch, tagging.label_names)):
        return tagging
    source.account.choices["the classes' names"] = "their numbers"
    used, files = list(map(_number, tagging.label_names)), _files_of_names(source)
    tables = {file: _by_number(source.on_trial(file), used) for file in files}
    found = {file: tuple(table.get(n, "") for n in used) for file, table in tables.items()}
    fitting = {file: own for file, own in found.items() if len({*own} - {""}) == len({*used})}
    if len({*fitting.values()}) != 1:
        if files:
            warnings.warn(
                f"The labels of {source.path} stay numbers, since {some(f.name for f in files)} "
                "does not plainly give each a name of its own. To name them, list a number and a "
                "name on each line.",
                stacklevel=2,
            )
        return tagging
    file, names = next(iter(fitting.items()))
    source.account.use(*fitting)
    source.account.choices["the classes' names"] = file.name
    named = Tagging.from_pairs(tagging.root, tagging.ids, names, tagging.rows, tagging.columns)
    reading = f"{tagging.reading}, named by {file.name}".removeprefix(", ")
    return tagging._replace(label_names=named.label_names, columns=named.columns, reading=reading)


def _files_of_names(source: Source) -> list[Path]:
    with contextlib.suppress(OSError):
        files = (f for f in source.path.parent.iterdir() if f.suffix.lower() in _SUFFIXES)
        named = (f for f in files if _NAMES_FILE.fullmatch(key(f.stem)) and is_visible(f.name))
        return sorted(f for f in named if f.name != source.path.name and f.is_file())
    return []


def _by_number(source: Source, used: list[int]) -> dict[int, str]:
    """Empty if it is another kind of file."""
    read = {".json": _in_json, ".csv": _in_table, ".tsv": _in_table}
    try:
        names = read.get(source.path.suffix.lower(), _in_lines)(source)
    except InputError:
        return {}
    if isinstance(names, dict):
        return names
    # A bare list counts from 0, unless the numbers run from 1 to its length.
    if min(used) > 0 and max(used) < len(names):
        warnings.warn(
            f"Took the first name in {source.path} for class 0. If it is class 1, put each name's "
            "number before it.",
            stacklevel=2,
        )
    return dict(enumerate(names, int(min(used) > 0 and max(used) == len(names))))


def _in_json(source: Source) -> Names:
    if isinstance(document := source.json(), list):
        return list(map(label, document)) if all(isinstance(x, str) for x in document) else {}
    items: list[Any] = list(document.items()) if isinstance(document, dict) else []
    for pairs in (items, [(number, name) for name, number in items]):
        if all(_NUMBER.fullmatch(str(n)) and isinstance(name, str) for n, name in pairs):
            return {_number(str(number)): label(name) for number, name in pairs}
    return {}


def _in_lines(source: Source) -> Names:
    lines = [line for line in map(label, source.lines()) if not line.startswith("#")]
    parts = [re.split(r"\s*[:,;\s]\s*", line, maxsplit=1) for line in lines]
    if all(len(own) == 2 and _NUMBER.fullmatch(own[0]) for own in parts):
        return {_number(number): name for number, name in parts}
    has_numbers = 2 * sum(bool(re.search(r"^\d+\b|[,;:\t]\s*\d+$", x)) for x in lines) > len(lines)
    return _in_table(source) if has_numbers else lines


def _in_table(source: Source) -> Names:
    """Its rows with a number, if just one of their columns holds different words."""
    rows = [list(map(label, cells)) for _, cells in delimited.rows_of(source)]
    numbered = [row for row in rows if any(map(_NUMBER.fullmatch, row))]
    columns = [one for one in zip(*numbered, strict=False) if len({*one} - {""}) == len(one)]
    numbers = [one for one in columns if all(map(_NUMBER.fullmatch, one))]
    words = [one for one in columns if one not in numbers and not any(map(looks_like_photo, one))]
    if len({tuple(map(_number, one)) for one in numbers}) != 1 or len(words) != 1:
        return {}
    return dict(zip(map(_number, numbers[0]), words[0], strict=True))


def _number(text: str) -> int:
    return int(text.partition(".")[0])
