"""Finds an index's encoder and photos after they have moved."""

import os
import re
from collections.abc import Iterator
from pathlib import Path

from rcdh_keras.errors import InputError
from rcdh_keras.search.interface import EncoderRecord, Entry, Index
from rcdh_keras.serving import versions

_UPLOAD = re.compile(r"upload-[0-9a-f]{32}\.[a-z]{3,4}")


def is_upload(id: object) -> bool:
    """Whether a library chose this id, and keeps the photo's file itself."""
    return isinstance(id, str) and bool(_UPLOAD.fullmatch(id))


def encoder_place(index: Index, record: EncoderRecord) -> str:
    """Where the index says, or else where it lies if the two moved together."""
    if not record.location:
        raise InputError(
            "The index was made by a model in memory. Export that model, and give the export as "
            "--encoder (`encoder=`)."
        )
    if "://" in record.location:
        return record.location
    old = Path(record.location)
    for place in (old, *_moved(record.location, _folders_around(index))):
        if _may_be(place, record.id):
            return str(place)
    if not old.exists():
        raise FileNotFoundError(f"The index's encoder has left {old}. Give --encoder.")
    return record.location


def photo_place(index: Index, entry: Entry, images: Path | None = None) -> str | None:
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
    folders = [*filter(None, [images]), *_folders_around(index)]
    for place in filter(os.path.isfile, _moved(entry.file.path, folders, fewest)):
        if not is_of_a_file or str(os.path.getsize(place)) == size:
            return str(place)
    return None


def _folders_around(index: Index) -> list[Path]:
    return [index.place, *index.place.parents] if index.place else []


def _moved(path: str, folders: list[Path], fewest_parts: int = 1) -> Iterator[Path]:
    """Each end of `path` in each of `folders`, the longest end first."""
    parts = _parts(path)
    for start in range(len(parts) - fewest_parts + 1):
        yield from (folder.joinpath(*parts[start:]) for folder in folders)


def _parts(path: str) -> list[str]:
    return list(filter(None, re.split(r"[\\/]", path)))


def _may_be(place: Path, encoder_id: str) -> bool:
    """Only an export tells its id without being loaded."""
    if not os.path.isfile(place / versions.INFO_FILE):
        return os.path.isfile(place if place.suffix == ".keras" else place / "model.keras")
    try:
        return bool(versions.read_info(place)["encoder_id"] == encoder_id)
    except InputError:
        return False
