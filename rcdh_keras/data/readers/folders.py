"""Folders of photos: one folder a label, or photos without labels."""

import collections
import filecmp
import re
from pathlib import Path

from rcdh_keras.data.decoding.photo_files import is_photo
from rcdh_keras.data.labelling import names
from rcdh_keras.data.readers.source import Source, Tagging
from rcdh_keras.errors import some

Place = tuple[tuple[str, ...], list[str]]
# Folders that only hold things, and name no label.
_CONTAINERS = ("images", "image", "imgs", "img", "photos", "pictures", "jpegimages", "data")
_DATE = re.compile(r"(Photos from )?(19|20)\d\d([-_. ]?[01]\d([-_. ]?[0-3]\d)?)?")


def is_level(name: str) -> bool:
    return names.is_split(name) or names.key(name) in _CONTAINERS


def read_label_folders(source: Source, guessed: bool = False) -> Tagging:
    """A photo's label is its folder. Its copies, by name and content, add their labels."""
    originals: dict[tuple[object, ...], list[Path]] = collections.defaultdict(list)
    labels: dict[Path, list[str]] = {}
    places, passed = places_of(source, guessed), set[str]()
    for file in source.photos:
        levels, label = places[file.parent]
        passed.update(levels)
        alike = originals[levels, file.name, file.stat().st_size] if label and file.exists() else []
        original = next(
            (
                other
                for other in alike
                if label[0] not in labels[other] and filecmp.cmp(other, file, shallow=False)
            ),
            file,
        )
        if original is file:
            alike.append(file)
        else:
            source.account.use(file)
        labels.setdefault(original, []).extend(label)
    tagging = Tagging.from_lists(source.path, ((source.id_of(f), labels[f]) for f in labels))
    deeper = (
        at
        for at, (levels, _) in places.items()
        if len(at.parts) > len(source.path.parts) + len(levels) + 1
    )
    source.account.pass_over("names of folders below a label's", sorted(map(source.id_of, deeper)))
    reading = "each folder's name is a label" if tagging.label_names else "no labels"
    return tagging.read_as(f"{reading}; not labels: {some(sorted(passed))}" if passed else reading)


def places_of(source: Source, guessed: bool = False) -> dict[Path, Place]:
    """For each folder with photos: the levels above its label, and that label if it has one.

    Args:
        guessed: Nobody said that folders name labels. Dates are then none, except among numbers.
    """
    folders = {photo.parent for photo in source.photos}
    parts = {folder: folder.relative_to(source.path).parts for folder in folders}
    places = _places(source, parts, 0)
    labels = {name for _, label in places.values() for name in label}
    dates = set(filter(_DATE.fullmatch, labels))
    if not guessed or any(map(str.isdecimal, labels - dates)):
        return places
    return {
        folder: ((*levels, *label), []) if dates & {*label} else (levels, label)
        for folder, (levels, label) in places.items()
    }


def _places(source: Source, parts: dict[Path, tuple[str, ...]], depth: int) -> dict[Path, Place]:
    groups: dict[tuple[str, ...], dict[Path, tuple[str, ...]]] = collections.defaultdict(dict)
    for folder, path in parts.items():
        groups[path[depth : depth + 1]][folder] = path
    tops = sorted(top for (top,) in filter(None, groups))
    splits = [top for top in tops if names.is_split(top)]
    # `train` beside `car` is a label, and one folder round all the others is none.
    wrapper = len(groups) == 1 and any(len(path) > depth + 1 for path in parts.values())
    if not tops or not (wrapper or all(map(is_level, tops))):
        if len(splits) > 1 and not source.trust_labels:
            raise source.error(
                f"has the splits {some(splits)} beside {some(sorted({*tops} - {*splits}))}. Give "
                "one split's folder, --format photos for no labels, or --trust-labels."
            )
        return {
            folder: (path[:depth], list(path[depth : depth + 1])) for folder, path in parts.items()
        }
    places: dict[Path, Place] = {folder: (path, []) for folder, path in groups.pop((), {}).items()}
    for group in groups.values():
        places |= _places(source, group, depth + 1)
    return places


def recognises_photos(source: Source) -> bool:
    return is_photo(str(source.path))


def read_photos(source: Source) -> Tagging:
    if source.path.is_file():
        return Tagging.from_lists(source.path.parent, [(source.path.name, [])]).read_as("no labels")
    photos = ((source.id_of(file), ()) for file in source.photos)
    return Tagging.from_lists(source.path, photos).read_as("no labels")
