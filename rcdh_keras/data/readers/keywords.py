"""The keywords that Lightroom, digiKam and others write: embedded, or in an XMP sidecar."""

import collections
import os
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from rcdh_keras import storage
from rcdh_keras.data.labelling.names import folded, label
from rcdh_keras.data.readers import hierarchy, keyword_fields, memory, xml_files
from rcdh_keras.data.readers.embedded import embedded_in
from rcdh_keras.data.readers.source import Source, Tagging
from rcdh_keras.errors import InputError, some

_OVERRULED = "older keywords, which a sidecar or a newer field overrules, of"


class Said(NamedTuple):
    """By one file."""

    keywords: list[str] | None  # None if it says nothing of them.
    older: list[str]  # Those in fields that its others overrule.
    whole: Sequence[str] = ()  # Those that a library wrote, which are no lists.


def share(source: Source, sample: list[Path]) -> float:
    """Of these photos, those with keywords, also if they are overruled."""

    def has_any(photo: Path) -> bool:
        overruled: list[str] = []
        return bool(_keywords(source, [photo], [], overruled, set()) or overruled)

    with warnings.catch_warnings(action="ignore"):
        return sum(map(has_any, sample)) / len(sample)


def read(source: Source) -> Tagging:
    damaged: list[str] = []
    raws = {photo: raw for raw, photo in source.raw_twins.items()}
    overruled: list[str] = []
    shots = ([photo, *filter(None, [raws.get(photo)])] for photo in source.photos)
    whole: set[str] = set()
    lists = [_keywords(source, files, damaged, overruled, whole) for files in shots]
    source.account.pass_over(_OVERRULED, overruled)
    lists = keyword_fields.taken_apart(source, lists, whole)
    photos = list(zip(map(source.id_of, source.photos), lists, strict=True))
    if damaged:
        warnings.warn(f"Passed over the damaged XMP of {some(damaged)}.", stacklevel=2)
    usual = _usual_spellings(name for _, names in photos for name in names)
    photos = [(id, [usual[name] for name in names]) for id, names in photos]
    return Tagging.from_lists(source.path, photos).read_as("each photo's XMP or IPTC keywords")


def inside(photo: Path) -> list[str]:
    """Those in the file itself, each with its parents. Damaged ones are refused."""
    damaged: list[str] = []
    found = _embedded(Source(photo), photo, damaged)
    if damaged:
        raise InputError(f"the XMP inside {photo.name} is damaged")
    return found.keywords or []


def _usual_spellings(names: Iterable[str]) -> dict[str, str]:
    """`Dog` and `dog` are one keyword."""
    counts, usual = collections.Counter(names), dict[str, str]()
    for name, _ in counts.most_common():
        for level in hierarchy.levels(name):
            usual.setdefault(folded(level), level)
    return {
        name: hierarchy.joined(*(usual[folded(level)] for level in hierarchy.levels(name)))
        for name in counts
    }


def _keywords(
    source: Source, files: list[Path], damaged: list[str], overruled: list[str], whole: set[str]
) -> list[str]:
    """Of a photo and any RAW twin. Their sidecars are newer than what is embedded."""
    names = (*map(str, files), os.path.splitext(files[0])[0])
    sidecars = (f"{name}.{end}" for name in names for end in ("xmp", "XMP"))
    stated = []
    for file in map(Path, filter(os.path.isfile, sidecars)):
        try:
            stated.append(_remembered(source, file, _in_sidecar, damaged))
        except InputError:
            damaged.append(str(file))
    whole.update(name for one in stated for name in one.whole)
    beside = [one for one in stated if one.keywords is not None]
    within = [_remembered(source, file, _embedded, [] if beside else damaged) for file in files]
    found = [name for one in beside or within for name in one.keywords or ()]
    others = (name for one in stated + within for name in (*(one.keywords or ()), *one.older))
    if keyword_fields.beyond(others, found):
        overruled.append(source.id_of(files[0]))
    return list(dict.fromkeys(found))


def _remembered(source: Source, file: Path, find: Callable[..., Said], damaged: list[str]) -> Said:
    if not (known := memory.in_use()):
        return find(source, file, damaged)
    path, before = os.path.abspath(file), len(damaged)
    stamp = " ".join([*storage.file_stamps(path), source.encoding or ""])
    if (earlier := known.embedded.get(path, ()))[:1] == [stamp] and len(earlier) == 4:
        source.account.files.add(path)
        return Said(*earlier[1:])
    found = find(source, file, damaged)
    if len(damaged) == before:
        known.embedded[path], known.is_changed = [stamp, *found], True
    return found


def _in_sidecar(source: Source, file: Path, _damaged: list[str]) -> Said:
    root = xml_files.parse(source.beside(file))
    written = keyword_fields.mark_in(keyword_fields.fields_of(root)).keywords
    whole = [hierarchy.joined(*path) for path in written]
    return Said(keyword_fields.in_xmp(root), keyword_fields.in_makers_fields(root), whole)


def _embedded(source: Source, photo: Path, damaged: list[str]) -> Said:
    """Those of Windows, with those of XMP or else of IPTC, which is older."""
    packets, iptc, windows = embedded_in(photo)
    roots = []
    for packet in packets:
        text = utf8_or_western(packet)
        try:
            roots.append(xml_files.parse_text(Source(photo), text.rstrip("\0 \t\r\n")))
        except InputError:
            damaged.append(str(photo))
    stated = [names for names in map(keyword_fields.in_xmp, roots) if names is not None]
    older = [name for root in roots for name in keyword_fields.in_makers_fields(root)]
    if stated:
        found = [name for names in stated for name in names]
        older += map(utf8_or_western, iptc)
    else:
        found = keyword_fields.merged(_decoded(source, iptc))
    return Said(found + keyword_fields.beyond(map(label, windows), found), older)


def _decoded(source: Source, words: list[bytes]) -> list[str]:
    """IPTC does not say its code page."""
    if all(_utf8(word) is not None for word in words):
        return [_utf8(word) or "" for word in words]
    source.follows("encoding")
    if not source.encoding:
        warnings.warn(
            f"{source.path}: some IPTC keywords are not Unicode, and were read as cp1252. If "
            "their letters are wrong, give --encoding.",
            stacklevel=1,
        )
    try:
        return [word.decode(source.encoding or "cp1252", "replace") for word in words]
    except LookupError:
        raise InputError(f"--encoding: {source.encoding!r} is not known. Try cp1252.") from None


def utf8_or_western(text: bytes) -> str:
    return _utf8(text) or text.decode("cp1252", "replace")


def _utf8(text: bytes) -> str | None:
    try:
        return text.decode("utf-8-sig")
    except UnicodeDecodeError:
        return None
