"""LabelMe: a JSON file for each photo, with flags and labelled shapes."""

import os
from pathlib import Path

from rcdh_keras.data.paths import photo_id
from rcdh_keras.data.readers.source import Source, Tagging

_NOT_LABELS = ("__ignore__", "_background_")


def recognises(source: Source) -> bool:
    return any(map(_is_labelme, _files(source)[:20]))


def read(source: Source) -> Tagging:
    root = source.folder
    photos: list[tuple[str, list[str]]] = [(source.id_of(photo), []) for photo in source.photos]
    for file in filter(_is_labelme, _files(source)):
        with (one := source.beside(file)).expecting("a LabelMe file"):
            document = one.json()
            labels = [shape["label"].strip() for shape in document["shapes"]]
            labels += [name for name, ticked in (document.get("flags") or {}).items() if ticked]
            photo = _photo(file, photo_id(document["imagePath"]))
        kept = [name for name in labels if name and name not in _NOT_LABELS]
        photos.append((os.path.relpath(photo, root), kept))
    return Tagging.from_lists(root, photos).read_as("each photo's ticked flags and shapes")


def _photo(file: Path, stated: str) -> Path:
    """A pair of files that was moved or renamed still states the old path."""
    photo = file.parent / stated
    candidates = (file.parent / (file.stem + photo.suffix), photo, file.parent / photo.name)
    return next(filter(os.path.isfile, candidates), photo)


def _files(source: Source) -> list[Path]:
    files = source.files if source.path.is_dir() else [source.path]
    return [file for file in files if file.suffix.lower() == ".json"]


def _is_labelme(file: Path) -> bool:
    start = Source(file).start.replace(b"\0", b"")
    return b'"shapes"' in start or (b'"flags"' in start and b'"version"' in start)
