"""MIRFLICKR-25K: one file of photo numbers for each label."""

from pathlib import Path

from rcdh_keras.data.paths import visible_files
from rcdh_keras.data.readers.source import Source, Tagging, first_folder
from rcdh_keras.data.readers.text import numbered_lines

_ANNOTATIONS = "mirflickr25k_annotations_v080"


def recognises(source: Source) -> bool:
    folder = _annotations(source.path)
    return folder.name == _ANNOTATIONS or (folder / "plant_life.txt").is_file()


def read(source: Source) -> Tagging:
    folder = _annotations(source.path)
    files = [
        file for file in visible_files(folder) if file.suffix == ".txt" and file.stem != "README"
    ]
    root = folder.parent
    photos = first_folder(root / "mirflickr25k" / "mirflickr", root / "mirflickr")
    labels: dict[int, list[str]] = {}
    for file in files:
        listing = source.beside(file)
        for line, text in numbered_lines(listing.text):
            if not text.isdecimal():
                raise listing.error(f"{text[:40]!r} is not a photo number.", line)
            labels.setdefault(int(text), []).append(file.stem)
    # No file lists the photos without labels; they lie in the folder or between the numbers.
    present = {int(file.stem[2:]) for file in photos.glob("im*.jpg") if file.stem[2:].isdecimal()}
    numbers = sorted({*labels, *(present or range(1, min(max(labels, default=0), 25_000)))})
    pairs = ((f"mirflickr/im{number}.jpg", labels.get(number, [])) for number in numbers)
    return Tagging.from_lists(photos.parent, pairs, sorted(file.stem for file in files))


def _annotations(path: Path) -> Path:
    return first_folder(path.absolute() / _ANNOTATIONS, path.absolute())
