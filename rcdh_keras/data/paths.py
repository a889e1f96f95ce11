"""Finds the file that a label file means, however its name was spelled."""

import collections
import filecmp
import fnmatch
import itertools
import os
import re
import unicodedata
import warnings
from collections.abc import Container, Iterator, Sequence
from pathlib import Path

from rcdh_keras.data.decoding import raw
from rcdh_keras.data.decoding.photo_files import SUFFIXES
from rcdh_keras.errors import InputError

_CLUTTER = re.compile(
    r"thumbs\.db|desktop\.ini|__macosx|@eadir|@__thumb|@transcode|@tmp|lost\+found|.*\.lrdata"
    r"|system volume information|network trash folder|temporary items"
    r"|[#@$]recycle(\.bin)?|@sharebin|(?-i:RECYCLE[RD])"  # Recycle bins.
    r"|[#@~]snapshots?|~snapsht|@recently-snapshot|@sharesnap|@gmt-[\d.-]+"
    r"|.*\.seen\.jpg",  # The pictures of `rcdh tag --draw`.
    re.IGNORECASE,
)
_STRAY_BYTE = re.compile("[\udc80-\udcff]")
_MOST_FILES = 100_000


def clean(text: str) -> str:
    """Without stray spaces, and with accents composed."""
    if text.isascii():
        return text.strip(" \t\r\n")
    return unicodedata.normalize("NFC", in_unicode(text).strip(" \t\r\n\u00a0\u200b\ufeff"))


def in_unicode(path: str) -> str:
    """Each name in it that is not UTF-8 is read as Latin-1. `PathFinder` finds it so."""
    if path.isascii() or not _STRAY_BYTE.search(path):
        return path
    names = (
        name.encode("utf-8", "surrogateescape").decode("latin-1")
        if _STRAY_BYTE.search(name)
        else name
        for name in path.split("/")
    )
    return "/".join(names)


def photo_id(text: str) -> str:
    return clean(text).replace("\\", "/").removeprefix("./")


def looks_like_photo(text: str) -> bool:
    return clean(text).lower().endswith(SUFFIXES)


def visible_files(folder: Path) -> Iterator[Path]:
    """Every file below `folder` in sorted order, without hidden files, clutter and indexes."""
    ancestors: dict[str, set[str]] = {}
    for parent, folders, files in os.walk(folder, followlinks=True):
        above, real = ancestors.get(os.path.dirname(parent), set()), os.path.realpath(parent)
        if real in above or (above and is_index(files)):  # The first is a link back up the tree.
            folders.clear()
            continue
        ancestors[parent] = above | {real}
        folders[:] = sorted(filter(is_visible, folders))
        yield from (Path(parent, name) for name in sorted(filter(is_visible, files)))


def is_visible(name: str) -> bool:
    return not name.startswith(".") and not _CLUTTER.fullmatch(name)


def is_index(names: Container[str]) -> bool:
    """Whether a folder with these files is one of our indexes, whose uploads are its own."""
    ours = "index.json", "index.copy.json", "catalogue.sqlite", ".lock"
    return sum(name in names for name in ours) > 1


def matches(path: str, pattern: str) -> bool:
    """Whether a name or a glob, as for --exclude, fits any part of a relative path."""
    path, pattern = (f"/{photo_id(text).strip('/').casefold()}/" for text in (path, pattern))
    return pattern in path or fnmatch.fnmatchcase(path, f"*{pattern}*")


def _fitting(name: str, below: dict[str, list[str]]) -> list[str]:
    """The files whose path ends as `name` does. Of an address, only the last part counts."""
    folder, _, leaf = name.rpartition("/")
    # Label Studio puts eight digits before the name of an upload.
    files = below.get(leaf) or below.get(re.sub("^[0-9a-f]{8}-", "", leaf), [])
    if not folder or "://" in name:
        return files
    return [
        file for file in files if f"/{file}".casefold().rpartition("/")[0].endswith(f"/{folder}")
    ]


class PathFinder:
    """Matches names to files under `root` despite case, accent form or a left-out extension."""

    def __init__(self, root: Path) -> None:
        self._root = os.path.abspath(root)
        self._folders: dict[str, list[str]] = {}
        self._listings: dict[str, dict[str, str]] = {}
        self._spellings: dict[tuple[str, str], list[str]] = {}  # Of names that clean up alike.

    def find_all(self, names: Sequence[str]) -> list[str]:
        """As `find`. If most are not there, a name that fits just one file further down gets it."""
        paths = list(map(self.find, names))
        sample = paths[:: max(len(paths) // 200, 1)]
        if 2 * sum(map(os.path.isfile, sample)) > len(sample):
            return paths
        below, ambiguous = self._below(max(_MOST_FILES, 20 * len(names))), []
        for at, name in enumerate(names if below else ()):
            fitting = [] if os.path.isfile(paths[at]) else _fitting(name.casefold(), below)
            if len(fitting) == 1:
                paths[at] = os.path.join(self._root, fitting[0])
            elif fitting:
                ambiguous.append(f"{name} ({fitting[0]} or {fitting[1]})")
        if ambiguous:
            warnings.warn(
                f"{len(ambiguous):,} names fit several files, and get none: {ambiguous[0]}. Give "
                "the right folder with --images.",
                stacklevel=2,
            )
        return paths

    def _below(self, most: int) -> dict[str, list[str]]:
        """Photos by name, with and without extension; none among too many files."""
        found, start = collections.defaultdict(list), len(os.path.join(self._root, ""))
        files = list(itertools.islice(visible_files(Path(self._root)), most + 1))
        if len(files) > most:
            files = []
        photos = [file for file in files if looks_like_photo(file.name)]
        twins = raw.twins(photos)
        for file in photos:
            for name in [file.name] if file in twins else [file.name, file.stem]:
                found[clean(name).casefold()].append(str(file)[start:].replace(os.sep, "/"))
        return found

    def find(self, name: str) -> str:
        """The file's path; the literal one if nothing matches."""
        first, *others = self._places(name)
        for other in others:
            both = os.path.isfile(first) and os.path.isfile(other)
            if both and not filecmp.cmp(first, other, shallow=False):
                raise InputError(
                    f"{first!a} and {other!a} are different photos, and their paths differ only in "
                    "spaces or in how accents are written. Rename one of them."
                )
        return first

    def find_directly(self, name: str) -> str:
        """As `find`, but a plain name that is spelled right needs no list of its folder."""
        path = name if name.startswith("/") else f"{self._root.rstrip('/')}/{name}"
        is_plain = name.isascii() and "/." not in path and "//" not in path
        return path if is_plain and os.path.isfile(path) else self.find(name)

    def _places(self, name: str) -> list[str]:
        """Several if files or folders on the way differ only in the form of their accents."""
        parent, slash, leaf = name.rpartition("/")
        folders = self._folders_named(parent) if parent else ["/" if slash else self._root]
        places = []
        for key in (leaf, leaf.casefold()):
            for folder in folders:
                if real := self._listing(folder).get(key):
                    spellings = self._spellings.get((folder, real), (real,))
                    places += [f"{folder.rstrip('/')}/{one}" for one in spellings]
            if places:
                return places
        return self._with_backslash(parent, leaf) or [f"{folders[0].rstrip('/')}/{leaf}"]

    def _with_backslash(self, parent: str, leaf: str) -> list[str]:
        """An id has a slash for each backslash, also for one that is a part of a file's name."""
        while parent:
            parent, slash, before = parent.rpartition("/")
            folder = self._folders_named(parent)[0] if parent else "/" if slash else self._root
            if real := self._listing(folder).get(leaf := f"{before}\\{leaf}"):
                return [f"{folder.rstrip('/')}/{real}"]
        return []

    def _folders_named(self, name: str) -> list[str]:
        if name not in self._folders:
            literal = os.path.join(self._root, name)
            found = [literal] if name.isascii() and os.path.isdir(literal) else self._places(name)
            if not os.path.isdir(found[0]) and os.path.isdir(literal):  # A Windows drive's path.
                found = [literal]
            self._folders[name] = list(map(os.path.normpath, found))
        return self._folders[name]

    def _listing(self, folder: str) -> dict[str, str]:
        if folder not in self._listings:
            try:
                listed = sorted(os.listdir(folder), reverse=True)
            except (OSError, ValueError):
                listed = []
            names = {clean(name): name for name in listed}
            for name in listed if len(names) < len(listed) else ():
                self._spellings.setdefault((folder, names[clean(name)]), []).insert(0, name)
            photos = [key for key in names if key.lower().endswith(SUFFIXES)]
            photos.sort(key=lambda key: not key.lower().endswith(raw.SUFFIXES))  # The last counts.
            stems = {os.path.splitext(key)[0]: names[key] for key in photos}
            loose = {key.casefold(): name for key, name in (stems | names).items()}
            # A label file's reader makes a line feed of every line break.
            loose |= {re.sub("\r\n?", "\n", key): names[key] for key in names if "\r" in key}
            self._listings[folder] = loose | stems | names
        return self._listings[folder]
