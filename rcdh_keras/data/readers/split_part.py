"""The parts of a run's split. Their paths are absolute, so a column keeps the photos' ids."""

import csv
import io
import json
import os
from pathlib import Path

from rcdh_keras import storage
from rcdh_keras.data.collection import Collection
from rcdh_keras.data.paths import photo_id
from rcdh_keras.data.readers.source import Source, Tagging

_HEADER = ["path", "labels", "rcdh_id"]


def write(photos: Collection, path: Path) -> None:
    with (
        storage.replacing(path) as partial,
        partial.open("w", encoding="utf-8", errors="surrogateescape", newline="") as file,
    ):
        writer = csv.writer(file)
        writer.writerow(_HEADER)
        known = photos.known()
        for row, (id, photo) in enumerate(zip(photos.ids, photos.paths, strict=True)):
            labels = json.dumps(photos.labels_of(row) if known[row] else None, ensure_ascii=False)
            writer.writerow([os.path.abspath(photo), labels, id])


def recognises(source: Source) -> bool:
    return source.start.partition(b"\n")[0].strip() == ",".join(_HEADER).encode()


def read(source: Source) -> Tagging:
    text = source.path.read_bytes().decode("utf-8", "surrogateescape")
    rows, photos = csv.reader(io.StringIO(text, newline="")), []
    paths: dict[str, str] = {}
    silent = set()
    try:
        next(rows, None)
        for path, labels, id in filter(None, rows):
            paths.setdefault(photo_id(id), path)
            photos.append((id, [] if labels == "null" else _names(labels)))
            if labels == "null":
                silent.add(photo_id(id))
    except (ValueError, RecursionError, csv.Error):
        raise source.error(
            "needs a path, a JSON list of labels and an id.", rows.line_num
        ) from None
    tagging = Tagging.from_lists(source.path.parent, photos)
    return tagging._replace(paths=list(paths.values()), silent=frozenset(silent))


def _names(cell: str) -> list[str]:
    names = json.loads(cell)
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        raise ValueError(cell)
    return names
