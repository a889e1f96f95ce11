"""Some tools write a photo's whole list of keywords as one keyword."""

import collections
import re

from rcdh_keras.data.labelling.names import label
from rcdh_keras.data.readers import hierarchy
from rcdh_keras.data.readers.label_cells import MARKS
from rcdh_keras.data.readers.source import Source

_ANY_MARK = f"[{MARKS[',']}{MARKS[';']}]"


def parts_of(keyword: str, mark: str = _ANY_MARK) -> list[str]:
    """Itself if it has parents, since its writer then knew of lists."""
    parts = [keyword] if hierarchy.has_parent(keyword) else re.split(mark, keyword)
    return list(filter(None, map(label, parts)))


def taken_apart(source: Source, lists: list[list[str]]) -> list[list[str]]:
    """`fern, moss` is two keywords and `Smith, Ann` one, so the other photos must tell."""
    source.follows("separator")
    if source.separator == "none":
        return lists
    if source.separator:
        mark = r"\s" if source.separator == "space" else re.escape(source.separator)
        return [[part for name in own for part in parts_of(name, mark)] for own in lists]
    parts = {name: parts_of(name) for name in {name for own in lists for name in own}}
    joined = {name for name in parts if len(parts[name]) > 1}
    plain = {hierarchy.leaf(name) for name in parts.keys() - joined}
    among_others = set()
    for own in lists if joined else ():
        leaves = set(map(hierarchy.leaf, own))
        among_others |= {n for n in joined & leaves if len(leaves) > 1 and {*parts[n]} - leaves}
    uses = collections.Counter(part for name in joined for part in parts[name])
    split = {
        name
        for name in joined - among_others
        if any(part in plain or (uses[part] > 1 and not among_others) for part in parts[name])
        or re.search(f"[{MARKS[';']}]", name)
    }
    for names, reading, flag in (
        (split, "several keywords", "none"),
        (joined - among_others - split, "one keyword", ","),
    ):
        if names:
            source.warn_of_split(min(names), reading, flag)
    return [
        [p for name in own for p in (parts[name] if name in split else [name])] for own in lists
    ]
