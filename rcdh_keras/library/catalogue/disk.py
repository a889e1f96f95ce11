"""The photos' files, as one run sees them."""

import collections
import contextlib
import functools
import os
from pathlib import Path
from typing import NamedTuple

from rcdh_keras import storage
from rcdh_keras.data.decoding import photo_files, raw
from rcdh_keras.data.decoding.photo_files import stated_turn
from rcdh_keras.data.pictures import looks_of, picture_hash
from rcdh_keras.errors import PhotoError
from rcdh_keras.library.catalogue.catalogue import Catalogue
from rcdh_keras.library.catalogue.metadata import metadata_of
from rcdh_keras.library.catalogue.records import FileRecord, SourceRecord

_FOLDERS_LISTED = 4096
LEADS_TO = " -> "  # In a `FileRecord`'s `seen`, the file that its link led to follows this.
LEADS_OUT = (
    "its path is now a link out of its source. If you made that link, run `rcdh index` again"
)


class Fingerprint(NamedTuple):
    """What a file holds. The fields are a `FileRecord`'s."""

    picture: str
    turn: int = 1
    looks: str = ""
    taken: str = ""
    rating: int = 0
    keywords: str = ""


class _Folder:
    def __init__(self, path: str) -> None:
        self.path, self.real = path, os.path.realpath(path)

    @functools.cached_property
    def sidecars(self) -> dict[str, list[str]]:
        """By the stem of the photo that each may be for."""
        found = collections.defaultdict(list)
        for name in sorted(
            name for name in _names_in(self.path) or () if name[-4:].lower() == ".xmp"
        ):
            has_two_ends = name[:-4].lower().endswith(photo_files.SUFFIXES)
            found[stem(name[:-4]) if has_two_ends else name[:-4]].append(name)
        return found


class Disk:
    def __init__(self) -> None:
        self._folder = functools.cache(_Folder)
        self._names = functools.lru_cache(_FOLDERS_LISTED)(_names_in)
        self._pictures: dict[str, str] = {}

    def real(self, path: str) -> str:
        folder, slash, name = path.rpartition(os.sep)
        real = self._folder(folder or slash).real if slash else folder
        return path if real == folder else os.path.join(real, name)

    def stamps(self, path: str) -> tuple[str, str]:
        """A `FileRecord`'s `stamp` and `seen`."""
        stamp, seen = storage.file_stamps(path)
        for sidecar in self.sidecars(path) if stamp else ():
            seen += " " + " ".join(storage.file_stamps(sidecar))
        if stamp and os.path.islink(path):
            seen += f"{LEADS_TO}{os.path.realpath(path)}"
        return stamp, seen

    def sidecars(self, path: str) -> list[str]:
        """Those that exist: its own, then its RAW twin's, then the one that has just its stem."""
        folder, _, name = path.rpartition(os.sep)
        if not (by_stem := self._folder(folder).sidecars):
            return []
        kinds = (name.__eq__, is_raw, stem(name).__eq__)
        found = (one for kind in kinds for one in by_stem.get(stem(name), ()) if kind(one[:-4]))
        return [os.path.join(folder, one) for one in dict.fromkeys(found)]

    def namesakes(self, path: str) -> list[str]:
        """The other photos that differ from it only in their extension."""
        ends = (case(end) for end in photo_files.SUFFIXES for case in (str.lower, str.upper))
        names, start = self._names(os.path.dirname(path)) or (), stem(path)
        found = (start + end for end in ends if os.path.basename(start) + end in names)
        return [one for one in found if one != path]

    def has(self, path: str) -> bool:
        """Under this very name, also where the file system ignores case."""
        folder, _, name = path.rpartition(os.sep)
        return os.path.isfile(path) and ((names := self._names(folder)) is None or name in names)

    def has_left(self, record: FileRecord) -> bool:
        """Whether its path no longer holds its picture."""
        if not self.has(record.path):
            return True
        stamp, seen = self.stamps(record.path)
        if not record.picture or (stamp, seen) == (record.stamp, record.seen):
            return stamp != record.stamp
        return self.picture(record.path) != record.picture

    def picture(self, path: str) -> str:
        """Empty if it cannot be read."""
        if path not in self._pictures:
            self._pictures[path] = ""
            with contextlib.suppress(PhotoError):
                self._pictures[path] = picture_hash(photo_files.read_file(path))
        return self._pictures[path]


def fingerprint(data: bytes, sidecars: list[str], path: str = "") -> Fingerprint:
    picture, (taken, rating, turn, keywords) = picture_hash(data), metadata_of(data, sidecars, path)
    turn = (stated_turn(path) if sidecars else 0) or turn
    return Fingerprint(picture, turn, looks_of(data), taken, rating, keywords)


def _names_in(folder: str) -> set[str] | None:
    try:
        return set(os.listdir(folder))
    except (OSError, ValueError):
        return None


def stem(path: str) -> str:
    return os.path.splitext(path)[0]


def is_raw(path: str) -> bool:
    return path.lower().endswith(raw.SUFFIXES)


# Notices a link that has taken an indexed file's place, and leads to somebody else's photo.


def leads_out(catalogue: Catalogue, record: FileRecord, path: str) -> bool:
    """Whether the link at or above `path` leads neither where it did nor into the source."""
    target = os.path.realpath(path)
    if target == (record.seen.partition(LEADS_TO)[2] or record.real):
        return False
    if (stamp := storage.file_stamp(target)) and stamp == record.stamp:  # The file has moved there.
        return False
    source = catalogue.get(SourceRecord, record.source)
    return not (source and source.folder and target.startswith(source.folder))


def is_planted(path: Path) -> bool:
    """Whether another account has made a link on the way to a file that is not its own."""
    makers = {part.lstat().st_uid for part in (path, *path.parents) if part.is_symlink()} - {0}
    return bool(makers and makers - {os.geteuid(), path.stat().st_uid})
