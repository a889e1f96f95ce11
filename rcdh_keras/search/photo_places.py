"""Finds an index's photos after they have moved."""

import os
import re
from collections.abc import Iterator
from pathlib import Path

from rcdh_keras import storage
from rcdh_keras.search.entry import Entry
from rcdh_keras.search.interface import Index

_UPLOAD = re.compile(r"upload-[0-9a-f]{32}\.[a-z]{3,4}")


def is_upload(id: object) -> bool:
    """Whether a library chose this id, and keeps the photo's file itself."""
    return isinstance(id, str) and bool(_UPLOAD.fullmatch(id))


def photo_place(index: Index | str, entry: Entry, images: Path | None = None) -> str | None:
    """Where it was indexed, or under `images`, or where it lies if it moved with the index."""
    if entry.file and os.path.isfile(entry.file.path):
        return entry.file.path
    id = str(entry.id)
    inside = not os.path.isabs(id) and ".." not in _parts(id)
    if images and inside and os.path.isfile(images / id):
        return str(images / id)
    if not entry.file:
        return None
    size, is_of_a_file, _ = entry.file.stamp.partition(":")
    fewest = len(_parts(id)) if inside and entry.file.path.endswith(id) else 1
    folders = [*filter(None, [images]), *folders_around(index)]
    for place in filter(os.path.isfile, moved(entry.file.path, folders, fewest)):
        if not is_of_a_file or storage.file_stamp(str(place)).startswith(f"{size}:"):
            return str(place)
    return None


def folders_around(index: Index | str) -> list[Path]:
    place = Path(index).resolve() if isinstance(index, str) else index.place
    return [place, *place.parents] if place else []


def moved(path: str, folders: list[Path], fewest_parts: int = 1) -> Iterator[Path]:
    """Each end of `path` in each of `folders`, the longest end first."""
    parts = _parts(path)
    for start in range(len(parts) - fewest_parts + 1):
        yield from (folder.joinpath(*parts[start:]) for folder in folders)


def _parts(path: str) -> list[str]:
    return list(filter(None, re.split(r"[\\/]", path)))
