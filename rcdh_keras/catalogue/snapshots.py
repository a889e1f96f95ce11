"""Tells that nothing around a source has changed, far more quickly than reading it would."""

import json
import os
from collections.abc import Iterable
from typing import NamedTuple

import xxhash

from rcdh_keras.catalogue.spools import TextSet
from rcdh_keras.data.collection import Origin
from rcdh_keras.data.paths import is_index

# How late a file system may note a change, in nanoseconds: most of them, and those like FAT.
_FINE, _COARSE = 2 * 10**7, 2 * 10**9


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
