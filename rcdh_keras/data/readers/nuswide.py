"""NUS-WIDE: a list of photos, and for each concept a file with a 0 or 1 on each line."""

from pathlib import Path

import numpy as np

from rcdh_keras.data.paths import photo_id
from rcdh_keras.data.readers.source import Source, Tagging, first_folder
from rcdh_keras.data.readers.text import numbered_lines

_PARTS = {
    "Imagelist.txt": "AllLabels/Labels_{}.txt",
    "TrainImagelist.txt": "TrainTestLabels/Labels_{}_Train.txt",
    "TestImagelist.txt": "TrainTestLabels/Labels_{}_Test.txt",
}


def recognises(source: Source) -> bool:
    return (_root(source.path) / "Groundtruth").is_dir() and (
        _root(source.path) / "ImageList"
    ).is_dir()


def read(source: Source) -> Tagging:
    root = _root(source.path)
    lists = [root / "ImageList" / name for name in _PARTS]
    if source.path.is_file():
        lists = [source.path]
    elif lists[0].is_file():
        lists = lists[:1]
    lists = [file for file in lists if file.is_file() and file.name in _PARTS]
    if not lists:
        raise source.error(f"ImageList/ has none of {', '.join(_PARTS)}.")
    names = source.beside(first_folder(root / "ConceptsList", root) / "Concepts81.txt")
    if not (concepts := names.lines()):
        raise names.error("names no concept. Get it again.")
    photos, matrices = [], []
    for file in lists:
        # Some copies of the list start each path with C:\ImageData\Flickr.
        part = ["/".join(photo_id(line).split("/")[-2:]) for line in source.beside(file).lines()]
        files = [root / "Groundtruth" / _PARTS[file.name].format(name) for name in concepts]
        matrices.append(np.stack([_column(source.beside(one), len(part)) for one in files], axis=1))
        photos += part
    images = first_folder(root / "Flickr", root / "images", root)
    return Tagging.from_matrix(images, photos, concepts, np.concatenate(matrices))


def _root(path: Path) -> Path:
    return path.absolute().parent.parent if path.name in _PARTS else path


def _column(source: Source, count: int) -> np.ndarray:
    values = source.text.split()
    if not set(values) <= {"0", "1"}:
        line, text = next(row for row in numbered_lines(source.text) if row[1] not in ("0", "1"))
        raise source.error(f"found {text[:40]!r} where a 0 or a 1 should be. Mend that line.", line)
    if len(values) != count:
        raise source.error(f"has {len(values):,} values for a list of {count:,} photos.")
    return np.frombuffer("".join(values).encode(), np.uint8) == ord("1")
