"""Folders of photos: one folder a label, or photos without labels."""

import collections
import filecmp
from pathlib import Path

from rcdh_keras.data.paths import visible_files
from rcdh_keras.data.photo_files import is_photo
from rcdh_keras.data.readers import voc
from rcdh_keras.data.readers.source import Source, Tagging


def recognises_label_folders(source: Source) -> bool:
    return source.path.is_dir() and not voc.recognises(source)


def read_label_folders(source: Source) -> Tagging:
    """A photo's label is its top folder. Its copies, by name and content, add their labels."""
    root = source.path
    originals: dict[tuple[str, int], list[Path]] = collections.defaultdict(list)
    labels: dict[Path, list[str]] = {}
    for file in _photos(root):
        label = list(file.relative_to(root).parts[:-1][:1])
        alike = originals[file.name, file.stat().st_size] if file.exists() and label else []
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
        labels.setdefault(original, []).extend(label)
    return Tagging.from_lists(
        root, ((str(file.relative_to(root)), labels[file]) for file in labels)
    )


def recognises_photos(source: Source) -> bool:
    return is_photo(str(source.path))


def read_photos(source: Source) -> Tagging:
    if source.path.is_file():
        return Tagging.from_lists(source.path.parent, [(source.path.name, [])])
    root = source.path
    return Tagging.from_lists(root, ((str(file.relative_to(root)), []) for file in _photos(root)))


def _photos(folder: Path) -> list[Path]:
    return [file for file in visible_files(folder) if is_photo(str(file))]
