"""Keeps track of what a reader has used, so that all the rest can be reported as passed over."""

import collections
import dataclasses
import os
from collections.abc import Iterable, Sequence

from rcdh_keras.data import paths

PassedOver = dict[str, list[str]]  # What they are -> their names.
UNREADABLE = "folders and links that cannot be read"
FORMAT, SEPARATOR = "the format", "the separator in"
EXCLUDED = "excluded by --exclude"


@dataclasses.dataclass
class Account:
    files: set[str] = dataclasses.field(default_factory=set)  # Read, or reported already.
    flags: set[str] = dataclasses.field(default_factory=set)  # The hints that had a say.
    passed_over: PassedOver = dataclasses.field(default_factory=dict)
    # What the readers decided by themselves. A later reading of the source should decide alike.
    choices: dict[str, str] = dataclasses.field(default_factory=dict)
    holds_guesses: bool = False

    def use(self, *files: os.PathLike[str]) -> None:
        self.files.update(map(os.path.abspath, files))

    def pass_over(self, what: str, names: Iterable[str]) -> None:
        if listed := list(dict.fromkeys([*self.passed_over.get(what, ()), *names])):
            self.passed_over[what] = listed

    def include(self, other: "Account") -> None:
        self.files |= other.files
        self.flags |= other.flags
        self.choices |= other.choices
        for what, names in other.passed_over.items():
            self.pass_over(what, names)

    def close(self, photos: Iterable[str], tops: Sequence[str], exclude: Sequence[str]) -> None:
        """Pass over all else in `tops`, and in the folders below them that hold something used."""
        used: dict[str, set[str]] = collections.defaultdict(set)
        for path in (*photos, *self.files):
            folder, name = os.path.split(path)
            used[folder].add(name)
        for folder in list(used):
            while (parent := os.path.dirname(folder)) != folder:
                used[parent].add(os.path.basename(folder))
                folder = parent
        rest: PassedOver = collections.defaultdict(list)
        for folder in sorted({*used, *tops}):
            if top := next((top for top in tops if _is_within(folder, top)), None):
                start = len(os.path.join(top, ""))
                for entry in _entries(folder):
                    if entry.name not in used[folder]:
                        name = entry.path[start:].replace(os.sep, "/")
                        rest[_kind(entry, name, exclude)].append(
                            f"{name}/" if os.path.isdir(entry) else name
                        )
        for what, names in rest.items():
            self.pass_over(what, names)


def _is_within(folder: str, top: str) -> bool:
    return os.path.join(folder, "").startswith(os.path.join(top, ""))


def _entries(folder: str) -> list[os.DirEntry[str]]:
    try:
        with os.scandir(folder) as entries:
            return sorted(entries, key=lambda entry: entry.name)
    except (OSError, ValueError):
        return []


def _kind(entry: os.DirEntry[str], name: str, exclude: Sequence[str]) -> str:
    if any(paths.matches(name, pattern) for pattern in exclude):
        return EXCLUDED
    if not paths.is_visible(entry.name):
        return "hidden and system files, recycle bins and snapshots"
    if entry.is_symlink() and not os.path.exists(entry):
        return UNREADABLE
    if not entry.is_dir():
        return "photos that are not listed" if paths.looks_like_photo(name) else "other files"
    try:
        return "indexes" if paths.is_index(os.listdir(entry)) else "other folders"
    except OSError:
        return UNREADABLE
