"""Path-and-columns lists: a path, then a 0 or 1 for each label, with spaces between."""

import collections
import re

import numpy as np

from rcdh_keras.data.collection import positional_names
from rcdh_keras.data.paths import looks_like_photo
from rcdh_keras.data.photo_files import SUFFIXES
from rcdh_keras.data.readers.source import Source, Tagging
from rcdh_keras.data.readers.text import numbered_lines, read_names

_SUFFIX = "|".join(map(re.escape, SUFFIXES))
_LINE = re.compile(rf'"?(.*(?:{_SUFFIX})|\S+?)"?(?:\s+(.*))?', re.IGNORECASE)
_DECIMALS = re.compile(r"\.0+(e\+00)?")  # As numpy.savetxt writes them.
_ROW = re.compile(rf"[^\t]*[^,;|\s]( +[01]({_DECIMALS.pattern})?)+")


def recognises(source: Source) -> bool:
    lines = [line for _, line in numbered_lines(source.opening)][:20]
    cut = [_cut(line) for line in lines if _ROW.fullmatch(line)]
    rows = [path for path, _ in cut if looks_like_photo(path) or not re.search("[,;|]", path)]
    return 2 * len(rows) >= max(len(lines) - 1, 1)


def read(source: Source) -> Tagging:
    paths: list[str] = []
    flags, lines = [], []
    heading: list[str] = []
    for number, line in numbered_lines(source.text):
        path, rest = _cut(line)
        values = (_DECIMALS.sub("", rest) if "." in rest else rest).split()
        digits = "".join(values)
        if digits.strip("01") or len(digits) != len(values) or not values:
            if line.startswith("#") or not (paths or looks_like_photo(path)):
                heading = heading if paths else line.lstrip("# ").split()[1:]
                continue
            wrong = next((repr(value) for value in values if value not in ("0", "1")), "nothing")
            raise source.error(f"found {wrong} where a 0 or a 1 should be.", number)
        paths.append(path)
        flags.append(digits)
        lines.append(number)
    if not paths:
        raise source.error("no line has a path and then zeros and ones.")
    width = collections.Counter(map(len, flags)).most_common(1)[0][0]
    for number, digits in zip(lines, flags, strict=True):
        if len(digits) != width:
            cause = f"has {len(digits)} label columns, and the other lines have {width}."
            raise source.error(cause, number)
    matrix = np.frombuffer("".join(flags).encode(), np.uint8).reshape(-1, width) == ord("1")
    return Tagging.from_matrix(source.path.parent, paths, _names(source, heading, width), matrix)


def _cut(line: str) -> tuple[str, str]:
    path, _, rest = line.partition(" ")
    if path.lower().endswith(SUFFIXES) and rest[:1] in "01":  # The usual line, cut quickly.
        return path, rest
    match = _LINE.fullmatch(line)
    return (match[1], match[2] or "") if match else (line, "")


def _names(source: Source, heading: list[str], width: int) -> list[str]:
    beside = source.path.with_name("label_names.txt")
    if not beside.is_file():
        return heading if len(set(heading)) == width else positional_names(width)
    names = read_names(beside, source.encoding)
    if len(set(names)) != width or len(names) != width:
        raise source.error(
            f"has {width} label columns, and {beside} has {len(set(names))} different names. "
            "Make the two agree."
        )
    return names
