"""Folders of photos: one folder a label, or photos without labels."""

import collections
import filecmp
from pathlib import Path

from rcdh_keras.data.decoding.photo_files import is_photo
from rcdh_keras.data.labelling import names
from rcdh_keras.data.readers.source import Source, Tagging
from rcdh_keras.errors import some

Place = tuple[tuple[str, ...], list[str]]
# Folders that only hold things, and name no label.
_CONTAINERS = ("images", "image", "imgs", "img", "photos", "pictures", "jpegimages", "data")


def is_level(name: str) -> bool:
    return names.is_split(name) or names.key(name) in _CONTAINERS


def recognises_label_folders(source: Source) -> bool:
    return source.path.is_dir()


def read_label_folders(source: Source) -> Tagging:
    """A photo's label is its folder. Its copies, by name and content, add their labels."""
    originals: dict[tuple[object, ...], list[Path]] = collections.defaultdict(list)
    labels: dict[Path, list[str]] = {}
    places, passed = places_of(source), set[str]()
    for file in source.photos:
        levels, label = places[file.parent]
        passed.update(levels)
        alike = originals[levels, file.name, file.stat().st_size] if file.exists() and label else []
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


def places_of(source: Source) -> dict[Path, Place]:
    """For each folder with photos: the levels above its label, and that label if it has one."""
    folders = {photo.parent for photo in source.photos}
    parts = {folder: folder.relative_to(source.path).parts for folder in folders}
    return _places(source, parts, 0)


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
