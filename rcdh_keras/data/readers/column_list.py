"""Lists with spaces between their cells: a path, then a flag for each label, or class numbers."""

import collections
import re

import numpy as np

from rcdh_keras.data.collection import positional_names
from rcdh_keras.data.decoding.photo_files import SUFFIXES
from rcdh_keras.data.paths import looks_like_photo
from rcdh_keras.data.readers import flags, table
from rcdh_keras.data.readers.label_names import names_beside
from rcdh_keras.data.readers.source import Source, Tagging
from rcdh_keras.data.readers.text import numbered_lines, read_names

_SUFFIX = "|".join(map(re.escape, SUFFIXES))
_LINE = re.compile(rf'"?(.*(?:{_SUFFIX})|\S+?)"?(?:\s+(.*))?', re.IGNORECASE)
_DECIMALS = re.compile(r"\.0+(e\+00)?")  # As numpy.savetxt writes them.
_BOX = re.compile(r"([\d.]+,){4}(\d+)")


def recognises(source: Source) -> bool:
    lines = [line for _, line in numbered_lines(source.opening)][:20]
    rows = sum(map(_is_row, lines))
    if any(re.search("[,;|\t]", line) and not _is_row(line) for line in lines[1:]):
        return 2 * rows > len(lines)
    return 2 * rows >= max(len(lines) - 1, 1) or (rows > 0 and len(lines) <= 4)


def read(source: Source) -> Tagging:
    heading, rows = _heading_and_rows(source)
    step = max(len(rows) // 1000, 1)
    sample = [_values(rest) for _, _, rest in rows[::step]]
    widths = collections.Counter(len(values) for values in sample if _are_flags(values))
    if not widths or 2 * widths.total() <= len(sample) or _are_classes(source, heading, sample):
        return _as_table(source, heading, rows)
    width = max(widths, key=widths.__getitem__)
    in_heading = heading[-width:] if len(set(heading)) - width in (0, 1) else []
    names = names_beside(source, width) or in_heading
    texts = []
    for number, _, rest in rows:
        if len(values := _values(rest)) != width or not _are_flags(values):
            wrong = next((value for value in values if not _are_flags([value])), None)
            if wrong or not values:
                raise source.error(f"found {wrong or ''!r} where a 0 or a 1 should be.", number)
            cause = f"has {len(values)} label columns, and the other lines have {width}."
            raise source.error(cause, number)
        texts.append("".join(values))
    digits = "".join(texts)
    if len(digits) != width * len(rows) or digits.strip("01") or (names and heading):
        cells = ((number, [path, *_values(rest)]) for number, path, rest in rows)
        return table.read(source, cells, ["path", *names] if names else [])
    matrix = np.frombuffer(digits.encode(), np.uint8).reshape(-1, width) == ord("1")
    paths = (path for _, path, _ in rows)
    tagging = Tagging.from_matrix(
        source.path.parent, paths, names or positional_names(width), matrix
    )
    return tagging.read_as(f"a path, then a 0 or 1 for each of {width} labels")


def _is_row(line: str) -> bool:
    path, rest = _cut(line)
    if "\t" in line or not rest or rest[0] in ",;|":
        return False
    if looks_like_photo(path):
        return not re.match(r"[^ ]*[,;|]", path) or _are_flags(_values(rest))
    return not re.search("[,;|]", path) and all(flags.number(v) is not None for v in rest.split())


def _heading_and_rows(source: Source) -> tuple[list[str], list[tuple[int, str, str]]]:
    """The last line above the photos, in words; and each photo's line, path and the rest."""
    heading: list[str] = []
    rows: list[tuple[int, str, str]] = []
    for number, line in numbered_lines(source.text):
        path, rest = _cut(line)
        if not rows and not (looks_like_photo(path) or _is_row(line)):
            heading = line.lstrip("# ").split()
        elif not line.startswith("#") or looks_like_photo(path):
            rows.append((number, path, rest))
    if not rows:
        raise source.error("no line has a path and then its labels.")
    return heading, rows


def _values(rest: str) -> list[str]:
    return (_DECIMALS.sub("", rest) if "." in rest and "," not in rest else rest).split()


def _are_flags(values: list[str]) -> bool:
    return bool(values) and {"0", "1", "-1", "+1"}.issuperset(values)


def _are_classes(source: Source, heading: list[str], sample: list[list[str]]) -> bool:
    """Whether zeros and ones are the numbers of two classes."""
    if any(len(set(values)) < len(values) or "-1" in values for values in sample):
        return False
    if all(len(values) > 1 for values in sample):
        return False
    file = source.path.with_name("label_names.txt")
    one_name = file.is_file() and len(read_names(file, source.encoding)) == 1
    return not (one_name or heading) or max(map(len, sample)) > 1


def _as_table(source: Source, heading: list[str], rows: list[tuple[int, str, str]]) -> Tagging:
    """Class numbers, words or boxes."""
    cells = [(number, [path, *_cells(rest)]) for number, path, rest in rows]
    widths = {len(row) for _, row in cells}
    if widths <= {len(heading), len(heading) + 1} and len(widths) == 1 and len(heading) > 1:
        return table.read(source, cells, heading if len(heading) in widths else ["path", *heading])
    return table.read(source, cells, [])


def _cells(rest: str) -> list[str]:
    """Numbers are cells of their own. Words stay together, since a label may have several."""
    values = rest.split()
    if values and all(boxes := list(map(_BOX.fullmatch, values))):
        return [box[2] for box in boxes if box]
    numbers = [flags.number(value) is not None and "," not in value for value in values]
    return values if all(numbers) or sum(numbers) >= 4 else [rest]


def _cut(line: str) -> tuple[str, str]:
    path, _, rest = line.partition(" ")
    if path.lower().endswith(SUFFIXES) and rest[:1] in "01":  # The usual line, cut quickly.
        return path, rest
    match = _LINE.fullmatch(line)
    return (match[1], match[2] or "") if match else (line, "")
