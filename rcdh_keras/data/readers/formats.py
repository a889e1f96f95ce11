"""Tells which format a source is in, and has its reader read it."""

from collections.abc import Callable
from types import ModuleType

from rcdh_keras.data.readers import (
    class_numbers,
    coco,
    column_list,
    cvat,
    delimited,
    folder_formats,
    folders,
    iaprtc12,
    json_lines,
    label_studio,
    labelme,
    mirflickr,
    nuswide,
    parquet,
    split_part,
    voc,
    voc_lists,
    xlsx,
    yolo,
)
from rcdh_keras.data.readers.folder_formats import OF_EACH_PHOTO, format_of
from rcdh_keras.data.readers.source import FORMAT, Source, Tagging
from rcdh_keras.errors import require_choice

# In the order in which they are asked whether they recognise a source.
_OF_EITHER = {
    "nuswide": nuswide,
    "iaprtc12": iaprtc12,
    "mirflickr": mirflickr,
    "voc": voc,
    "yolo": yolo,
    "voc-lists": voc_lists,
    "labelme": labelme,
}
_OF_FILES = {
    "split": split_part,
    "parquet": parquet,
    "xlsx": xlsx,
    "cvat": cvat,
    "label-studio": label_studio,
    "coco": coco,
    "jsonl": json_lines,
    "list": column_list,
    "csv": delimited,
}
_MODULES: dict[str, ModuleType] = _OF_EITHER | _OF_FILES | OF_EACH_PHOTO | {"tsv": delimited}
_READERS: dict[str, Callable[[Source], Tagging]] = {
    **{name: module.read for name, module in _MODULES.items()},
    "folders": folders.read_label_folders,
    "photos": folders.read_photos,
}
FORMATS = tuple(_READERS)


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
    else:
        tagging = _READERS[format](source)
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


def _recognised(source: Source) -> str | None:
    """None for a folder that is in no tool's layout."""
    if source.path.is_dir():
        readers = _OF_EITHER | {"parquet": parquet}
        return next((name for name, one in readers.items() if one.recognises(source)), None)
    if folders.recognises_photos(source):
        return "photos"
    for name, module in (_OF_EITHER | _OF_FILES).items():
        if module.recognises(source):
            return name
    raise source.error("is XML or HTML, but neither VOC's nor CVAT's. Export it as CSV or JSON.")
