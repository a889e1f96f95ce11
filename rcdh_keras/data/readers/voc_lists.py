"""Pascal VOC's lists for each class and split: a photo, then 1, -1, or 0 if it is difficult."""

import re
from pathlib import Path

from rcdh_keras.data.labelling import names
from rcdh_keras.data.labelling.labels import THOROUGH
from rcdh_keras.data.readers.source import Source, Tagging, first_folder
from rcdh_keras.data.readers.text import numbered_lines

_LINE = re.compile(r"(\S+)\s+(-1|0|\+?1)")


def recognises(source: Source) -> bool:
    starts = [Source(file).start.replace(b"\0", b"") for file in _files(source.path)[:3]]
    lists = all(re.match(rb"\S+\s+(-1|0|1)\s*(\n|\r|$)", start.lstrip()) for start in starts)
    return lists and any(b"-1" in start.split() for start in starts)


def read(source: Source) -> Tagging:
    files = _files(source.path)
    if not files:
        raise source.error("holds no files like cat_train.txt.")
    source.follows("uncertain")
    photos, unsure, unknown = [], [], []
    for file in files:
        listing, name = source.beside(file), file.stem.rpartition("_")[0]
        for line, text in numbered_lines(listing.text):
            if not (match := _LINE.fullmatch(text)):
                raise listing.error("expected a photo, then 1, 0 or -1.", line)
            state = {"-1": "absent", "0": source.uncertain or "present"}.get(match[2], "present")
            photos.append((match[1], [name] if state == "present" else []))
            if state == "drop":
                unsure.append(match[1])
            elif state == "unknown":
                unknown.append((match[1], name))
    folder = files[0].absolute().parent
    root = first_folder(folder.parent.parent / "JPEGImages", folder.parent / "JPEGImages", folder)
    classes = sorted(file.stem.rpartition("_")[0] for file in files)
    reading = (
        f"a list for each class (1 is present, difficult ones: {source.uncertain or 'present'})"
    )
    tagging = Tagging.from_lists(root, photos, classes).without(unsure)
    return tagging.saying(THOROUGH, unknown=unknown).read_as(reading)


def _files(path: Path) -> list[Path]:
    folder = first_folder(path / "ImageSets" / "Main", path / "Main", path)
    files = [path] if path.is_file() else sorted(folder.glob("[!.]*_*.txt"))
    parts = [(file, *file.stem.rpartition("_")) for file in files if file.suffix == ".txt"]
    return [file for file, name, _, split in parts if name and names.is_split(split)]
