"""The folders and label files that a library was given, so that it can read them again."""

import json
import os
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import xxhash

from rcdh_keras.data.collection import Origin
from rcdh_keras.data.paths import is_index
from rcdh_keras.data.readers.source import SEPARATOR
from rcdh_keras.errors import InputError
from rcdh_keras.library.catalogue.catalogue import IS_IN, Catalogue
from rcdh_keras.library.catalogue.listing import TextSet
from rcdh_keras.library.catalogue.records import SourceRecord

_CHOICES = "choices of "
# Keywords and folders come and go as people sort their photos, and take no stated label away.
_USUAL_CHANGES = {("photos", "folders"), ("photos", "keywords"), ("folders", "keywords")}
# How late a file system may note a change, in nanoseconds: most of them, and those like FAT.
_FINE, _COARSE = 2 * 10**7, 2 * 10**9


_USUAL_CHANGES |= {("folders", "photos"), ("keywords", "photos")}


class ReadOtherwiseError(InputError):
    """A source would not be read as it was the last time."""


def remember(
    catalogue: Catalogue, origin: Origin | None, tags: str | None
) -> tuple[SourceRecord, bool]:
    """Its record, and whether that is new. Photos without an origin get the number 0."""
    if tags:
        catalogue.note("tags", tags)
    if origin is None:
        return SourceRecord(0, "", "", catalogue.fact("tags")), False
    if origin.choices:
        catalogue.note(f"{_CHOICES}{origin.source}", json.dumps(origin.choices))
    options = json.dumps(origin.options, sort_keys=True)
    where = "address = ? AND (address != '' OR options = ?)"
    known = catalogue.first(SourceRecord, where, origin.source, options)
    number = known.number if known else int(catalogue.fact("sources", 0)) + 1
    tags = tags or (known.tags if known else catalogue.fact("tags"))
    folder = known.folder if known else ""
    if (source := SourceRecord(number, origin.source, options, tags or "", folder)) != known:
        catalogue.put(source)
        catalogue.note("sources", max(number, catalogue.fact("sources", 0)))
    return source, known is None


def note_as_read(catalogue: Catalogue, number: int, folder: str, snapshot: str) -> None:
    if source := catalogue.get(SourceRecord, number):
        catalogue.put(source._replace(folder=folder, snapshot=snapshot))


def origins(catalogue: Catalogue) -> dict[SourceRecord, Origin]:
    """Each source, and how it was last read."""

    def origin(source: SourceRecord) -> Origin:
        choices = json.loads(catalogue.fact(f"{_CHOICES}{source.address}", "{}"))
        return Origin(source.address, json.loads(source.options), choices=choices)

    return {source: origin(source) for source in catalogue.all(SourceRecord)}


def require_read_alike(earlier: Mapping[str, str], now: Origin) -> None:
    for what in [what for what in now.choices if what in earlier]:
        change = earlier[what], now.choices[what]
        # Another mark is plain to see in the cells, but a space may be a part of a label.
        is_plain = what.startswith(SEPARATOR) and "space" not in change
        if change[0] != change[1] and not is_plain and change not in _USUAL_CHANGES:
            raise ReadOtherwiseError(
                f"{now.source} would now be read in another way: {what} was {change[0]!r}, and "
                f"would be {change[1]!r}. The update has stopped, and this source's labels are as "
                "they were. `rcdh inspect` shows the new reading, and `rcdh index` on this source "
                "accepts it. To keep the old one, give that command a flag such as --format."
            )


def forget_if_empty(catalogue: Catalogue, source: SourceRecord) -> bool:
    """Whether it had no photos left."""
    if catalogue.count(f"source = {source.number} AND {IS_IN}"):
        return False
    catalogue.delete(SourceRecord, "number = ?", source.number)
    return True


# Tells that nothing around a source has changed, far more quickly than reading it would.


class Snapshot(NamedTuple):
    folders: list[str]
    most_files: int  # Beyond that, the folders hold much besides the source.
    digest: str


class _Walk(NamedTuple):
    digest: str
    last_change: int


def taken(origin: Origin, photo_folder: str, photos: int) -> str:
    """As text. Empty if it might have missed a change since the source was read."""
    given = [origin.source, *(origin.options.get(name) for name in ("images", "vectors"))]
    folders = {path if os.path.isdir(path) else os.path.dirname(path) for path in given if path}
    tops = _outermost({*folders, *origin.folders_read, photo_folder})
    walk = _walk(tops, most := 10 * photos + 1000) if all(map(os.path.isabs, folders)) else None
    if walk is None:
        return ""
    if walk.last_change + (_FINE if walk.last_change % 10**7 else _COARSE) > origin.time:
        return ""
    return json.dumps(Snapshot(tops, most, walk.digest))


def files_if_unchanged(text: str) -> TextSet | None:
    """The real paths of all files in its folders."""
    if not text:
        return None
    snapshot = Snapshot(*json.loads(text))
    walk = _walk(snapshot.folders, snapshot.most_files, files := TextSet())
    return files if walk and walk.digest == snapshot.digest else None


def _outermost(folders: Iterable[str]) -> list[str]:
    tops: list[str] = []
    for folder in sorted(os.path.join(folder, "") for folder in folders):
        if not (tops and folder.startswith(tops[-1])):
            tops.append(folder)
    return tops


def _walk(tops: list[str], most_files: int, files: TextSet | None = None) -> _Walk | None:
    digest, count, seen, last = xxhash.xxh3_128(), 0, set[str](), 0
    pending = list(tops)
    try:
        while pending and count + len(seen) <= most_files:
            folder = os.path.realpath(given := pending.pop())
            with os.scandir(folder) as listing:
                entries = {entry.name: entry for entry in listing}
            if is_index(entries):
                continue
            facts: list[object] = [given, folder]
            paths = []
            last = max(last, os.stat(folder).st_ctime_ns)
            for name in () if folder in seen else sorted(entries):
                if (entry := entries[name]).is_dir():
                    pending.append(entry.path)
                else:
                    status = entry.stat()
                    facts += name, status.st_size, status.st_mtime_ns, status.st_ctime_ns
                    last = max(last, status.st_ctime_ns)
                    paths.append(entry.path)
            if files is not None:
                files.add(paths)
            seen.add(folder)
            count += len(paths)
            digest.update(ascii(facts).encode())
    except OSError:
        return None
    return None if pending else _Walk(digest.hexdigest(), last)
