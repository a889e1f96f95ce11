"""YOLO's YAML file: the names of the classes, and where each split's photos lie."""

import os
from pathlib import Path
from typing import Any, NamedTuple, Self

import yaml

from rcdh_keras.data.decoding.limits import MAX_LABELS
from rcdh_keras.data.paths import photo_id
from rcdh_keras.data.readers.source import Source

SUFFIXES = (".yaml", ".yml")
_SPLITS = ("train", "val", "validation", "test", "minival")
_NOTHING = ("", "null", "~", "None")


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
