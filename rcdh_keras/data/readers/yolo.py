"""YOLO: a text file for each photo, with a class number and then coordinates on each line."""

import contextlib
import os
import re
import warnings
from pathlib import Path
from typing import Any, NamedTuple, Self

import yaml

from rcdh_keras.data.decoding.conventions import MAX_LABELS
from rcdh_keras.data.labelling.names import is_split
from rcdh_keras.data.paths import photo_id
from rcdh_keras.data.readers import flags
from rcdh_keras.data.readers.source import Source, Tagging
from rcdh_keras.data.readers.text import numbered_lines
from rcdh_keras.errors import InputError, some

_LINE = re.compile(r"(\d+)(\.0*)?(\s+[-+]?[\d.]+([eE][-+]?\d+)?){4,}")
_PHOTO_HOMES = ("images", "JPEGImages")
_NAME_FILES = re.compile(r"_?classes\.txt|.*\.names|_darknet\.labels")
SUFFIXES = (".yaml", ".yml")
_SPLITS = ("train", "val", "validation", "test", "minival")
_NOTHING = ("", "null", "~", "None")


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


# YOLO's YAML file: the names of the classes, and where each split's photos lie.


class DataFile(NamedTuple):
    source: Source
    names: dict[int, str]
    stated_root: str
    entries: list[str]  # Folders, or files that list photos.

    @classmethod
    def read(cls, source: Source) -> Self | None:
        """None for YAML about anything else."""
        try:  # As text, or the classes `no` and `off` would be False.
            document: Any = yaml.load(source.text, yaml.BaseLoader)
            if not isinstance(document, dict):
                return None
            splits = [document.get(split, "") for split in _SPLITS]
            entries = [e for one in splits for e in (one if isinstance(one, list) else [one])]
            entries = [photo_id(entry) for entry in entries if entry not in _NOTHING]
            names = _names(document.get("names", ""), document.get("nc", "") if entries else "")
            root = photo_id(document.get("path", ""))
        except (yaml.YAMLError, ValueError, AttributeError, TypeError) as error:
            raise source.error(f"not a valid data file ({' '.join(str(error).split())}).") from None
        return cls(source, names, "" if root in _NOTHING else root, entries) if names else None

    def root(self) -> Path | None:
        """Where the splits start: at `path`, as Ultralytics has it, or else beside this file."""
        home, path = self.source.path.absolute().parent, self.stated_root
        roots = [
            home / path,
            Path.cwd() / path,
            *(at / "datasets" / path for at in (home, home.parent)),
        ]
        roots = [Path(os.path.abspath(root)) for root in (*(roots if path else ()), home)]
        return next((at for at in roots if any(located(e, [at]) for e in self.entries)), None)

    def photos(self, root: Path) -> tuple[list[Path], list[str]]:
        """Those of all splits, and the entries that lead nowhere."""
        photos: list[Path] = []
        missing = []
        for entry in self.entries:
            if (place := located(entry, [root])) is None:
                missing.append(entry)
            elif place.is_dir():
                photos += self.source.beside(place).photos
            else:
                homes = [place.parent, root, Path.cwd()]
                for line in map(photo_id, self.source.beside(place).lines()):
                    photos.append(located(line, homes) or Path(os.path.abspath(root / line)))
        return sorted(set(photos), key=lambda photo: (photo.parent.parts, photo.name)), missing


def located(entry: str, homes: list[Path]) -> Path | None:
    """An entry that was written on another machine, or with a `../` too many, fits by its end."""
    parts = entry.split("/")
    stale = parts[0] in ("", "..", "data") or parts[0].endswith(":")
    starts = range(1, max(len(parts) - 1, 2)) if stale and len(parts) > 1 else ()
    for end in (entry, *("/".join(parts[start:]) for start in starts)):
        for home in homes:
            if os.path.exists(place := os.path.abspath(home / end)):
                return Path(place)
    return None


def _names(listed: Any, count: str) -> dict[int, str]:
    if listed in _NOTHING:
        if int(count or 0) > MAX_LABELS:
            raise ValueError(f"`nc` is over {MAX_LABELS:,}")
        return {number: str(number) for number in range(int(count or 0))}
    pairs = dict(listed if isinstance(listed, dict) else enumerate(listed))
    if isinstance(listed, str) or not all(isinstance(name, str) for name in pairs.values()):
        raise ValueError("`names` is not a list of names")
    return dict(sorted((int(number), name) for number, name in pairs.items()))
