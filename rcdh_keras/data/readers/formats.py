"""Tells which format a source is in, and has its reader read it."""

import importlib
from types import ModuleType

from rcdh_keras.data.readers import (
    class_numbers,
    folder_formats,
    folders,
)
from rcdh_keras.data.readers.folder_formats import OF_EACH_PHOTO, format_of
from rcdh_keras.data.readers.source import FORMAT, Source, Tagging
from rcdh_keras.errors import require_choice

# Each format and its reader's file, in the order in which they are asked to recognise a source.
_OF_EITHER = {
    "nuswide": "nuswide",
    "iaprtc12": "iaprtc12",
    "mirflickr": "mirflickr",
    "voc": "voc",
    "yolo": "yolo",
    "voc-lists": "voc_lists",
    "labelme": "labelme",
}
_OF_FILES = {
    "split": "split_part",
    "parquet": "parquet",
    "xlsx": "xlsx",
    "cvat": "cvat",
    "label-studio": "label_studio",
    "coco": "coco",
    "jsonl": "json_lines",
    "list": "column_list",
    "csv": "delimited",
}
FORMATS = (*_OF_EITHER, *_OF_FILES, *OF_EACH_PHOTO, "tsv", "folders", "photos")


def read(source: Source, format: str | None = None) -> Tagging:
    format = format or _recognised(source)
    if format is None and (inside := folder_formats.read(source, read)):
        source.account.choices[FORMAT] = "its label files"
        return inside.read_as(f"a folder, by {inside.reading}")
    guessed, format = format is None, format or format_of(source)
    require_choice("format", format, FORMATS)
    if format in ("folders", *OF_EACH_PHOTO) and not source.path.is_dir():
        raise source.error(f"--format {format} is for a folder, and this is a file.")
    if format in (*_OF_FILES, "tsv") and format != "parquet" and source.path.is_dir():
        raise source.error(f"--format {format} is for a file, and this is a folder.")
    if format == "folders":
        tagging = folders.read_label_folders(source, guessed)
    elif format == "photos":
        tagging = folders.read_photos(source)
    else:
        tagging = _reader(format).read(source)
    if format in ("csv", "tsv", "xlsx", "jsonl", "list"):
        tagging = class_numbers.with_names(source, tagging)
    if format in ("folders", "photos", *OF_EACH_PHOTO):
        tagging = tagging._replace(silent=tagging.untagged())
    has_no_labels = format == "folders" and not tagging.label_names
    source.account.choices[FORMAT] = "photos" if has_no_labels else format
    if guessed:
        stated = () if format == "folders" else (tagging.ids[row] for row in tagging.rows)
        tagging = tagging._replace(unstated=frozenset(tagging.ids).difference(stated))
    return tagging.read_as(f"{format}: {tagging.reading}" if tagging.reading else format)


def _reader(format: str) -> ModuleType:
    file = (_OF_EITHER | _OF_FILES | {"tsv": "delimited"}).get(format)
    return importlib.import_module(f"{__package__}.{file}") if file else OF_EACH_PHOTO[format]


def _recognised(source: Source) -> str | None:
    """None for a folder that is in no tool's layout."""
    if source.path.is_dir():
        names = *_OF_EITHER, "parquet"
        return next((name for name in names if _reader(name).recognises(source)), None)
    if folders.recognises_photos(source):
        return "photos"
    for name in _OF_EITHER | _OF_FILES:
        if _reader(name).recognises(source):
            return name
    raise source.error("is XML or HTML, but neither VOC's nor CVAT's. Export it as CSV or JSON.")
