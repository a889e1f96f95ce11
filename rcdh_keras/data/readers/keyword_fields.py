"""The fields in which photo tools keep keywords, and one list from several of them."""

import collections
import contextlib
import json
import re
from collections.abc import Iterable, Iterator, Sequence, Set
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element

from rcdh_keras.data.labelling.names import folded, label
from rcdh_keras.data.readers import hierarchy, xml_files
from rcdh_keras.data.readers.label_cells import MARKS
from rcdh_keras.data.readers.source import Source
from rcdh_keras.errors import InputError

_SUBJECT = "{http://purl.org/dc/elements/1.1/}subject"
# The standard fields, each with the sign between its levels.
FIELDS = {"subject": "", "hierarchicalSubject": "|", "TagsList": "/"}
MARK = "{urn:rcdh-keras:xmp:1/}Written"
Fields = dict[str, list[str]]
_ACDSEE = "{http://ns.acdsee.com/iptc/1.0/}"
_MWG = "{http://www.metadataworkinggroup.com/schemas/keywords/}"
_JOINED = ("{http://ns.adobe.com/pdf/1.3/}Keywords", "{http://ns.adobe.com/xap/1.0/}Keywords")
PROGRAMS_OWN = ("darktable", "_Digikam_Internal_Tags_")
_DEEPEST = 32
_ANY_MARK = f"[{MARKS[',']}{MARKS[';']}]"


class Mark(NamedTuple):
    """What a library says in a sidecar that it writes. Each keyword is a list of its levels."""

    clock: int = 0  # Later than all that the library had heard.
    keywords: Sequence[Sequence[str]] = ()
    suggested: Sequence[Sequence[str]] = ()

    @classmethod
    def of(cls, text: str) -> "Mark":
        try:
            clock, *lists = json.loads(text)
            return cls(int(clock), *([tuple(map(str, one)) for one in own if one] for own in lists))
        except (ValueError, TypeError):  # There is none, or another program has mangled it.
            return cls()


def fields_of(root: Element) -> Fields:
    """Those of `FIELDS` that it has, and our `MARK`. Beside that, a missing one is empty."""
    found = {
        name: _items(root, _SUBJECT if name == "subject" else f"{{*}}{name}") for name in FIELDS
    }
    if (mark := _items(root, MARK)) and Mark.of(mark[0]).clock:
        found = {**{name: found[name] or [] for name in FIELDS}, "mark": mark[:1]}
    return {name: [*map(str.strip, texts)] for name, texts in found.items() if texts is not None}


def mark_in(fields: Fields) -> Mark:
    return Mark.of(next(iter(fields.get("mark", ())), ""))


def in_field(name: str, path: Sequence[str]) -> str:
    """A keyword as that field holds it. Empty if the field would take a level for two."""
    if not (between := FIELDS[name]):
        return path[-1]
    return "" if any(between in level for level in path) else between.join(path)


def as_fields(paths: Sequence[Sequence[str]]) -> Fields:
    return {name: [in_field(name, path) for path in paths] for name in FIELDS}


def of_fields(fields: Fields) -> list[str]:
    """Of what we wrote, a suggestion is none, and nor is one that any field has lost since."""
    mark, rest = mark_in(fields), {name: fields.get(name, []) for name in FIELDS}
    kept = [
        path
        for path in mark.keywords
        if all(in_field(name, path) in ("", *texts) for name, texts in rest.items())
    ]
    for name, ours in as_fields([*mark.keywords, *mark.suggested]).items():
        rest[name] = [text for text in rest[name] if text not in ours]
    return list(
        dict.fromkeys([*(hierarchy.joined(*path) for path in kept), *merged(*rest.values())])
    )


def merged(
    flat: Iterable[str], barred: Iterable[str] = (), slashed: Iterable[str] = ()
) -> list[str]:
    """Each keyword once, with its parents.

    Args:
        flat, barred, slashed: Keywords alone, and those after their parents and a `|` or a `/`.
    """
    flat = list(map(label, flat))
    paths = [list(map(label, text.split("|"))) for text in (*barred, *flat) if "|" in text]
    paths += [[label(text)] for text in barred if "|" not in text]
    known = {"/".join(path) for path in paths}
    paths += [_levels(text, flat) for text in map(label, slashed) if text not in known]
    own = {part for path in paths if path[0] in PROGRAMS_OWN for part in path}
    paths = [path for path in paths if path[0] not in PROGRAMS_OWN]
    # The flat list repeats each path's end, and perhaps its parents or all of it.
    levels = [path[:end] for path in paths for end in range(1, len(path) + 1)]
    for name in (name for name in flat if "|" not in name):
        alone = [] if name in own else [[name]]
        paths += [path for path in levels if name in (path[-1], "/".join(path))] or alone
    return list(dict.fromkeys(hierarchy.joined(*path) for path in paths if path[-1]))


def _levels(text: str, flat: list[str]) -> list[str]:
    """The flat list tells the slash in `black/white` from those between levels."""
    ends = [name for name in flat if f"/{text}".endswith(f"/{name}")]
    last = min(ends, key=len, default=text.rpartition("/")[2])
    return list(map(label, [*text.removesuffix(last).split("/")[:-1], last]))


def in_xmp(root: Element) -> list[str] | None:
    """None if it says nothing of keywords. The standard fields overrule the makers' own."""
    if "subject" not in (fields := fields_of(root)) and not any(fields.values()):
        return in_makers_fields(root) or None
    return of_fields(fields)


def in_makers_fields(root: Element) -> list[str]:
    """Those of Windows, ACDSee, Media Pro, the Metadata Working Group and PDF."""

    def items(*tags: str) -> list[str]:
        return [text for tag in tags for text in _items(root, tag) or ()]

    flat = [part for text in items(*_JOINED) for part in re.split("[,;]", text)]
    barred = items("{*}CatalogSets", f"{_ACDSEE}keywords")
    for text in filter(str.strip, items(f"{_ACDSEE}categories")):
        with contextlib.suppress(InputError):
            barred += _categories(xml_files.parse_text(Source(Path()), text), [])
    for top in root.iterfind(f".//{_MWG}Hierarchy"):
        barred += _mwg(top, [])
    return merged(flat, barred, items("{*}LastKeywordXMP", "{*}LastKeywordIPTC"))


def beyond(names: Iterable[str], known: Sequence[str]) -> list[str]:
    """Those that say more than `known` does, in whatever form."""
    paths = [hierarchy.levels(name) for name in known]
    forms = {folded(one) for path in paths for one in (*path, "/".join(path), "|".join(path))}

    def is_known(name: str) -> bool:
        # IPTC cuts a keyword at 64 bytes.
        is_cut = len(name.encode()) > 60 and any(form.startswith(name[:-1]) for form in forms)
        return is_cut or name in forms or {*map(label, re.split("[,;]", name))} <= forms

    return [name for name in names if name and not is_known(folded(hierarchy.leaf(name)))]


def _categories(element: Element, parents: list[str]) -> Iterator[str]:
    for child in element if len(parents) < _DEEPEST else ():
        path = [*parents, child.text or ""]
        if child.get("Assigned") == "1":
            yield "|".join(path)
        yield from _categories(child, path)


def _mwg(field: Element, parents: list[str]) -> Iterator[str]:
    for item in field.iterfind("*/{*}li") if len(parents) < _DEEPEST else ():
        node = next(item.iterfind("{*}Description"), item)
        name, applied = (
            node.get(_MWG + n) or node.findtext(_MWG + n) for n in ("Keyword", "Applied")
        )
        path, children = [*parents, name or ""], node.find(f"{_MWG}Children")
        if (applied or str(children is None)).lower() == "true":
            yield "|".join(path)
        yield from () if children is None else _mwg(children, path)


def _items(root: Element, tag: str) -> list[str] | None:
    if (element := root.find(f".//{tag}")) is None:
        described = (one.items() for one in root.iterfind(".//{*}Description"))
        return [text for own in described for key, text in own if _is_tag(key, tag)] or None
    return [item.text or "" for item in element.findall(".//{*}li") or [element]]


def _is_tag(key: str, tag: str) -> bool:
    return key.endswith(tag.removeprefix("{*"))


# Some tools write a photo's whole list of keywords as one keyword.


def parts_of(keyword: str, mark: str = _ANY_MARK) -> list[str]:
    """Itself if it has parents, since its writer then knew of lists."""
    parts = [keyword] if hierarchy.has_parent(keyword) else re.split(mark, keyword)
    return list(filter(None, map(label, parts)))


def taken_apart(
    source: Source, lists: list[list[str]], whole: Set[str] = frozenset()
) -> list[list[str]]:
    """`fern, moss` is two keywords and `Smith, Ann` one, so the other photos must tell.

    Args:
        whole: Those that are known to be one.
    """
    source.follows("separator")
    if source.separator == "none":
        return lists
    if source.separator:
        mark = r"\s" if source.separator == "space" else re.escape(source.separator)
        return [[part for name in own for part in parts_of(name, mark)] for own in lists]
    parts = {name: parts_of(name) for name in {name for own in lists for name in own}}
    joined = {name for name in parts if len(parts[name]) > 1} - whole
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
