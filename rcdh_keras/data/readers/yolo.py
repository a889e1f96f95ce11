"""YOLO: a text file for each photo, with a class number and then coordinates on each line."""

import contextlib
import os
import re
import warnings
from pathlib import Path

from rcdh_keras.data.labelling.names import is_split
from rcdh_keras.data.readers import flags
from rcdh_keras.data.readers.source import Source, Tagging
from rcdh_keras.data.readers.text import numbered_lines
from rcdh_keras.data.readers.yolo_data_file import SUFFIXES, DataFile
from rcdh_keras.errors import InputError, some

_LINE = re.compile(r"(\d+)(\.0*)?(\s+[-+]?[\d.]+([eE][-+]?\d+)?){4,}")
_PHOTO_HOMES = ("images", "JPEGImages")
_NAME_FILES = re.compile(r"_?classes\.txt|.*\.names|_darknet\.labels")


def recognises(source: Source) -> bool:
    if source.path.is_file():
        return source.path.suffix in SUFFIXES
    beside = _among_labels(source.path.absolute())
    if not (beside and beside.is_dir()) and not any(
        file.suffix.lower() == ".txt" for file in source.files
    ):
        return False
    files = filter(os.path.isfile, map(_label_file, source.photos))
    start = next(filter(None, (Source(file).start.strip() for file in files)), b"")
    return bool(_LINE.match(start.replace(b"\0", b"").decode("ascii", "ignore")))


def read(source: Source) -> Tagging:
    root, files, names = _of_data_file(source) if source.path.is_file() else _of_folder(source)
    photos, paths = [], list(map(os.path.abspath, files))
    for photo, path in zip(files, paths, strict=True):
        file = _label_file(photo)
        labels = _labels(source.beside(file), names) if os.path.isfile(file) else []
        photos.append((path.removeprefix(os.path.join(os.path.abspath(root), "")), labels))
    named = any(name != str(number) for number, name in names.items())
    reading = "the classes of each photo's boxes" + ("" if named else ", by number")
    return Tagging.from_lists(root, photos, names.values()).read_as(reading)


def _of_data_file(source: Source) -> tuple[Path, list[Path], dict[int, str]]:
    if (data := DataFile.read(source)) is None:
        raise source.error("has no `names` or `nc`, as a YOLO data file has.")
    home = source.path.absolute().parent
    if not data.entries:
        return _of_folder(source.beside(home))
    if (root := data.root()) is None:
        raise source.error(
            f"its splits ({some(data.entries)}) are neither at its `path` nor beside it. Set "
            "`path` to the data set's folder."
        )
    photos, missing = data.photos(root)
    if missing:
        source.account.pass_over("splits that are not there", missing)
        warnings.warn(f"{source.path}: {root} has no {some(missing)}.", stacklevel=2)
    return home if root.is_relative_to(home) else root, photos, data.names


def _of_folder(source: Source) -> tuple[Path, list[Path], dict[int, str]]:
    """The names come from a YAML file or a list of classes, in the folder or else above it."""
    top = Path(os.path.abspath(source.path))
    homes = [*top.parents[:3], *filter(None, [_among_labels(top)])]
    above = [file for home in homes for file in sorted(home.glob("*.*")) if _may_name(file)]
    for files in (filter(_may_name, source.files), above):
        found = {file: one for file in files if (one := _covered(source, file, files is above))}
        if len({tuple(names.items()) for names, _ in found.values()}) > 1:
            raise source.error(
                f"{' and '.join(map(str, found))} name other classes. Give one data set's YAML "
                "file or folder."
            )
        if found:
            source.account.use(*found)
            covered = set().union(*(photos for _, photos in found.values()))
            return (
                source.path,
                [p for p in source.photos if p in covered],
                next(iter(found.values()))[0],
            )
    return source.path, source.photos, {}


def _may_name(file: Path) -> bool:
    return file.suffix in SUFFIXES or bool(_NAME_FILES.fullmatch(file.name))


def _covered(
    source: Source, file: Path, is_above: bool
) -> tuple[dict[int, str], list[Path]] | None:
    """The names in a file, and the photos that they are for; None if there are none of either."""
    trial, data = source.on_trial(file), None
    if file.suffix in SUFFIXES:
        # One that lies above may be anybody's file.
        with contextlib.suppress(InputError) if is_above else contextlib.nullcontext():
            data = DataFile.read(trial)
        if data is None:
            return None
    names = data.names if data else dict(enumerate(trial.lines()))
    if data and (root := data.root()):
        sets = set(map(_data_set, data.photos(root)[0]))
        photos = [photo for photo in source.photos if _data_set(photo) in sets]
    else:
        in_our_set = _data_set(file) == _data_set(source.path / "any")
        is_ours = not is_above or in_our_set or (bool(data) and file.name.startswith("data"))
        photos = source.photos * is_ours
    return (names, photos) if names and photos else None


def _data_set(photo: Path) -> tuple[str, ...]:
    """Its folder, above `images` or `labels` and any split."""
    parts = list(Path(os.path.abspath(photo)).parent.parts)
    homes = [at for at, part in enumerate(parts) if part in (*_PHOTO_HOMES, "labels")]
    parts = parts[: homes[-1]] if homes else parts
    return tuple(parts[:-1] if is_split(parts[-1]) else parts)


def _among_labels(path: Path) -> Path | None:
    """With `labels` in place of the last `images`."""
    homes = [at for at, part in enumerate(path.parts) if part in _PHOTO_HOMES]
    return Path(*path.parts[: homes[-1]], "labels", *path.parts[homes[-1] + 1 :]) if homes else None


def _label_file(photo: Path) -> Path:
    """In `labels` where the photo is in `images`, or else beside it."""
    beside = photo.absolute().with_suffix(".txt")
    places = filter(None, [_among_labels(beside), beside])
    files = (file for place in places for file in (place, place.with_suffix(".TXT")))
    return next(filter(os.path.isfile, files), beside)


def _labels(source: Source, names: dict[int, str]) -> list[str]:
    labels = []
    for line, text in numbered_lines(source.text):
        if not (match := _LINE.fullmatch(text)):
            raise source.error("expected a class number and then coordinates.", line)
        if names and int(match[1]) not in names:
            raise source.error(f"class {match[1]} has no name; there are {len(names)}.", line)
        values = text.split()  # A sixth is the confidence of a prediction.
        if len(values) != 6 or flags.is_confident(source, flags.number(values[5]) or 0):
            labels.append(names.get(int(match[1]), str(int(match[1]))))
    return labels
