"""The keywords that Lightroom, digiKam and others write: embedded, or in an XMP sidecar."""

import collections
import contextlib
import os
import re
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

from PIL import Image, IptcImagePlugin

from rcdh_keras import storage
from rcdh_keras.data.labelling.names import folded, label
from rcdh_keras.data.readers import hierarchy, memory, xml_files
from rcdh_keras.data.readers.source import Source, Tagging
from rcdh_keras.errors import InputError, some

_SUBJECT = "{http://purl.org/dc/elements/1.1/}subject"
_HIERARCHIES = {"{*}hierarchicalSubject": "|", "{*}TagsList": "/"}
_PROGRAMS_OWN = ("darktable", "_Digikam_Internal_Tags_")
_IPTC_KEYWORDS = (2, 25)
_XP_KEYWORDS = 0x9C9E


def share(source: Source, sample: list[Path]) -> float:
    """Of these photos, those with keywords."""
    with warnings.catch_warnings(action="ignore"):
        return sum(bool(_keywords(source, [photo], [])) for photo in sample) / len(sample)


def read(source: Source) -> Tagging:
    damaged: list[str] = []
    raws = {photo: raw for raw, photo in source.raw_twins.items()}
    photos = [
        (source.id_of(photo), _keywords(source, [photo, *filter(None, [raws.get(photo)])], damaged))
        for photo in source.photos
    ]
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
    return found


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


def _keywords(source: Source, files: list[Path], damaged: list[str]) -> list[str]:
    """Of a photo and any RAW twin. A sidecar is newer than what is embedded."""
    names = (*map(str, files), os.path.splitext(files[0])[0])
    sidecars = (f"{name}.{end}" for name in names for end in ("xmp", "XMP"))
    for file in map(Path, filter(os.path.isfile, sidecars)):
        try:
            if (found := _remembered(source, file, _in_sidecar, damaged)) is not None:
                return found
        except InputError:
            damaged.append(str(file))
    return [name for file in files for name in _remembered(source, file, _embedded, damaged)]


def _remembered(source: Source, file: Path, find: Callable[..., Any], damaged: list[str]) -> Any:
    if not (known := memory.in_use()):
        return find(source, file, damaged)
    path, before = os.path.abspath(file), len(damaged)
    stamp = " ".join([*storage.file_stamps(path), source.encoding or ""])
    if (earlier := known.embedded.get(path)) and earlier[0] == stamp:
        source.account.files.add(path)
        return earlier[1]
    found = find(source, file, damaged)
    if len(damaged) == before:
        known.embedded[path], known.is_changed = [stamp, found], True
    return found


def _in_sidecar(source: Source, file: Path, _damaged: list[str]) -> list[str] | None:
    return in_xmp(xml_files.parse(source.beside(file)))


def _embedded(source: Source, photo: Path, damaged: list[str]) -> list[str]:
    """Those of Windows, with those of XMP or else of IPTC, which is older."""
    xmp, iptc, windows = _fields(photo)
    try:
        found = in_xmp(xml_files.parse_text(Source(photo), xmp)) if xmp else None
    except InputError:
        damaged.append(str(photo))
        found = None
    if found is None:
        found = list(filter(str.strip, _decoded(source, iptc)))
    leaves = set(map(hierarchy.leaf, found))
    return found + [name for name in map(label, windows.split(";")) if name and name not in leaves]


def _fields(photo: Path) -> tuple[str, list[bytes], str]:
    xmp, iptc, windows = b"", [], ""
    # A photo that cannot be opened is named when it is decoded.
    with (
        contextlib.suppress(Exception),
        warnings.catch_warnings(action="ignore"),
        Image.open(photo) as image,
    ):
        if image.format == "PNG" and "xmp" not in image.info and b"adobe.xmp" in photo.read_bytes():
            image.load()  # The text comes after the pixels.
        xmp = image.info.get("xmp") or image.info.get("XML:com.adobe.xmp", "").encode()
        words = (IptcImagePlugin.getiptcinfo(image) or {}).get(_IPTC_KEYWORDS) or []
        iptc = [words] if isinstance(words, bytes) else words
        if image.format != "PNG" or "exif" in image.info:  # Or Pillow would decode it all.
            windows = bytes(image.getexif().get(_XP_KEYWORDS, b"")).decode("utf-16-le", "replace")
    text = xmp if isinstance(xmp, str) else _utf8(xmp) or xmp.decode("cp1252", "replace")
    return re.sub(r"[\0\s]+$", "", text), iptc, windows.partition("\0")[0]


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


def _utf8(text: bytes) -> str | None:
    try:
        return text.decode("utf-8-sig")
    except UnicodeDecodeError:
        return None


def in_xmp(root: Element) -> list[str] | None:
    """None if it says nothing of keywords."""
    paths = [
        list(map(label, path.split(mark)))
        for tag, mark in _HIERARCHIES.items()
        for path in _items(root, tag) or ()
    ]
    subjects = _items(root, _SUBJECT)
    if subjects is None and not paths:
        return None
    own = {part for path in paths if path[0] in _PROGRAMS_OWN for part in path}
    paths = [path for path in paths if path[0] not in _PROGRAMS_OWN]
    # The flat list repeats each path's end, and perhaps its parents.
    levels = [path[:end] for path in paths for end in range(1, len(path) + 1)]
    for name in map(label, subjects or ()):
        alone = [] if name in own else [[name]]
        paths += [path for path in levels if path[-1] == name] or alone
    return list(dict.fromkeys(hierarchy.joined(*path) for path in paths if path[-1]))


def _items(root: Element, tag: str) -> list[str] | None:
    if (element := root.find(f".//{tag}")) is None:
        inline = (one.get(tag) for one in root.iterfind(".//{*}Description") if tag in one.attrib)
        return [text or "" for text in inline] or None
    return [item.text or "" for item in element.findall(".//{*}li") or [element]]
