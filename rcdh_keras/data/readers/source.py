"""What all readers share: the source, an account of what was used, and the labels found."""

import array
import collections
import contextlib
import dataclasses
import functools
import itertools
import json
import os
import re
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from rcdh_keras.data import paths
from rcdh_keras.data.decoding import raw
from rcdh_keras.data.decoding.photo_files import is_photo
from rcdh_keras.data.labelling.labels import Said, Tagger
from rcdh_keras.data.labelling.names import label
from rcdh_keras.data.paths import matches, photo_id, visible_files
from rcdh_keras.data.readers import hierarchy
from rcdh_keras.data.readers.text import numbered_lines, text_and_encoding, without_fences
from rcdh_keras.errors import InputError

PassedOver = dict[str, list[str]]  # What they are -> their names.
UNREADABLE = "folders and links that cannot be read"
FORMAT, SEPARATOR = "the format", "the separator in"
EXCLUDED = "excluded by --exclude"
Pairs = Iterable[tuple[str, str]]  # Of a photo and a label.
_OF_A_PHOTO = re.compile(rb'\s*\{\s*"title":.*"(photoTakenTime|imageViews)":', re.DOTALL)
_OF_AN_ALBUM = re.compile(rb'\s*\{\s*"(title|albumData)":')
_OF_THE_ACCOUNT = ("print-subscriptions", "shared_album_comments", "user-generated-memory-titles")
_TRIED, _BYTES = 3, 8192


# Keeps track of what a reader has used, so that all the rest can be reported as passed over.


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


# What a reader is given, and what it gives back.


@dataclasses.dataclass
class Source:
    """A file or folder, with the user's hints on how to read it."""

    path: Path
    image_column: str | None = None
    label_columns: tuple[str, ...] = ()
    separator: str | None = None
    encoding: str | None = None
    ignore_columns: tuple[str, ...] = ()
    presence_column: str | None = None
    min_confidence: float | None = None
    uncertain: str | None = None
    trust_labels: bool = False
    exclude: tuple[str, ...] = ()
    account: Account = dataclasses.field(default_factory=Account)

    def beside(self, path: Path) -> "Source":
        """Another file, with the same hints."""
        return dataclasses.replace(self, path=path)

    def on_trial(self, path: Path) -> "Source":
        """As `beside`, for a file that may turn out not to count. It has an account of its own."""
        return dataclasses.replace(self, path=path, account=Account())

    @property
    def folder(self) -> Path:
        """Itself, or the one that the file lies in."""
        return self.path if self.path.is_dir() else self.path.parent

    def has_used(self, file: Path) -> bool:
        return os.path.abspath(file) in self.account.files

    def follows(self, *hints: str) -> None:
        """A reader calls this where these hints have their say. Any others are reported."""
        self.account.flags.update(hints)

    @functools.cached_property
    def text(self) -> str:
        """Reading it counts the file as used."""
        text, encoding = text_and_encoding(self.path, self.encoding)
        self.account.use(self.path)
        if encoding == self.encoding:
            self.follows("encoding")
        return without_fences(text)

    def lines(self) -> list[str]:
        """Those that are not blank, trimmed."""
        return [line for _, line in numbered_lines(self.text)]

    @property
    def opening(self) -> str:
        return self.text[:200_000].lstrip()

    @functools.cached_property
    def start(self) -> bytes:
        """The first bytes of a file; none of a folder."""
        if not self.path.is_file():
            return b""
        with self.path.open("rb") as file:
            return file.read(2000)

    @functools.cached_property
    def files(self) -> list[Path]:
        """Those below a folder."""
        files = list(visible_files(self.path))
        gone = {file for file in files if self.exclude and self.excludes(self.id_of(file))}
        self.account.pass_over(EXCLUDED, sorted(map(self.id_of, gone)))
        theirs = files_among(files)
        self.account.pass_over("Google Takeout's JSON files", map(self.id_of, theirs))
        self.account.use(*(gone := gone.union(theirs)))
        return [file for file in files if file not in gone]

    def excludes(self, id: str) -> bool:
        return any(matches(id, pattern) for pattern in self.exclude)

    @functools.cached_property
    def photos(self) -> list[Path]:
        """A RAW file beside its JPEG is the same photo, and is left out."""
        return [file for file in self._photo_files if file not in self.raw_twins]

    @functools.cached_property
    def raw_twins(self) -> dict[Path, Path]:
        twins = raw.twins(self._photo_files)
        self.account.pass_over("RAW files beside the same photo", map(self.id_of, twins))
        self.account.use(*twins)
        return twins

    @functools.cached_property
    def _photo_files(self) -> list[Path]:
        return [file for file in self.files if is_photo(str(file))]

    def id_of(self, file: Path) -> str:
        return "/".join(file.parts[len(self.path.parts) :]) or "."

    def json(self) -> Any:
        try:
            return json.loads(self.text)
        except (ValueError, RecursionError) as error:
            raise self.json_error(error) from None

    def json_error(self, error: Exception) -> InputError:
        if not isinstance(error, json.JSONDecodeError):
            return self.error(f"not valid JSON ({error}).")
        # Python 3.13 points at the comma, and earlier ones at the bracket after it.
        before, after = error.doc[: error.pos].rstrip(), error.doc[error.pos : error.pos + 1]
        if "trailing comma" in error.msg or (before.endswith(",") and after in ("]", "}")):
            line = error.lineno if after == "," else before.count("\n") + 1
            return self.error("not valid JSON. Remove the comma before the closing bracket.", line)
        return self.error(f"not valid JSON ({error.msg}).", error.lineno)

    @contextlib.contextmanager
    def expecting(self, form: str) -> Iterator[None]:
        """Report a missing or mistyped field of parsed JSON or YAML."""
        try:
            yield
        except (LookupError, TypeError, AttributeError) as error:
            raise self.error(f"an entry lacks a field that {form} has ({error}).") from None

    def warn_of_split(self, text: str, reading: str, other_separator: str) -> None:
        """For a text that may be one label or several."""
        warnings.warn(
            f"{self.path}: took {text!r} as {reading}. If that is wrong, give --separator "
            f"{other_separator}",
            stacklevel=3,
        )

    def error(self, cause: str, line: int | None = None) -> InputError:
        return InputError(f"{self.path}{f', line {line}' if line else ''}: {cause}")


class Tagging(NamedTuple):
    """Photo `ids[rows[i]]` has label `label_names[columns[i]]`. Ids are paths from `root`.

    Pairs, not a matrix, so that a file with a huge vocabulary can be filtered or refused cheaply.
    """

    root: Path
    ids: list[str]
    label_names: list[str]
    rows: np.ndarray
    columns: np.ndarray
    paths: list[str] | None = None  # If they are not the ids.
    reading: str = ""  # How the labels were found, in words.
    unstated: frozenset[str] = frozenset()  # As in `Collection`.
    silent: frozenset[str] = frozenset()  # For these ids, no label is no statement of absence.
    label_paths: Mapping[str, tuple[str, ...]] = {}  # As in `Collection`.
    said: Mapping[str, Said] = {}  # Likewise.

    def untagged(self) -> frozenset[str]:
        bare = np.bincount(self.rows, minlength=len(self.ids)) == 0
        return frozenset(itertools.compress(self.ids, bare))

    def read_as(self, reading: str) -> Self:
        return self._replace(reading=reading)

    def without(self, photos: list[str]) -> Self:
        if not photos:
            return self
        gone = set(map(photo_id, photos))
        kept = np.array([id not in gone for id in self.ids])
        ids, tags = list(itertools.compress(self.ids, kept)), kept[self.rows]
        rows = (np.cumsum(kept) - 1)[self.rows[tags]]
        return self._replace(ids=ids, rows=rows, columns=self.columns[tags])

    def with_final_names(self, source: object) -> Self:
        """Labels lose their parents where they need none, and are sorted again."""
        if not any(map(hierarchy.has_parent, self.label_names)):
            return self
        final = hierarchy.told_apart(self.label_names, source)
        names = {name: column for column, name in enumerate(sorted(set(final.values())))}
        columns = np.array([names[final[name]] for name in self.label_names], np.int32)
        paths = {
            final[name]: hierarchy.levels(name) for name in final if hierarchy.has_parent(name)
        }
        said = {id: one.renamed(final) for id, one in self.said.items()}
        return self._replace(
            label_names=list(names), columns=columns[self.columns], label_paths=paths, said=said
        )

    def saying(self, tagger: Tagger, absent: Pairs = (), unknown: Pairs = ()) -> Self:
        """With what was said of labels that photos lack. `tagger` is that of those photos."""
        lists: dict[str, tuple[set[str], set[str]]] = collections.defaultdict(
            lambda: ({*()}, {*()})
        )
        for at, pairs in enumerate((absent, unknown)):
            for photo, name in pairs:
                lists[photo_id(photo)][at].add(label(name))
        said = {id: Said(tagger, frozenset(no), frozenset(un)) for id, (no, un) in lists.items()}
        return self._replace(said={**self.said, **said})

    def lists(self) -> list[list[str]]:
        """Each photo's labels."""
        lists: list[list[str]] = [[] for _ in self.ids]
        for row, column in zip(self.rows.tolist(), self.columns.tolist(), strict=True):
            lists[row].append(self.label_names[column])
        return lists

    @classmethod
    def from_matrix(
        cls, root: Path, photos: Iterable[str], names: Sequence[str], matrix: np.ndarray
    ) -> Self:
        """From one row a photo; a photo that is listed twice gets the labels of both rows."""
        return cls.from_pairs(root, photos, names, *np.nonzero(matrix))

    @classmethod
    def from_pairs(
        cls, root: Path, photos: Iterable[str], names: Sequence[str], rows: Any, columns: Any
    ) -> Self:
        """`rows` count through `photos`, which may repeat, as may `names`."""
        ids: dict[str, int] = {}
        known: dict[str, int] = {}
        merged = np.array([ids.setdefault(photo_id(photo), len(ids)) for photo in photos], np.int32)
        joined = np.array([known.setdefault(label(name), len(known)) for name in names], np.int32)
        return cls(root, list(ids), list(known), merged[rows], joined[columns])

    @classmethod
    def from_lists(
        cls, root: Path, photos: Iterable[tuple[str, Iterable[str]]], names: Iterable[str] = ()
    ) -> Self:
        """From `(photo, labels)` pairs. Labels come in the order of `names`, then sorted."""
        listed, ends, tags = [], [0], array.array("i")
        numbers: dict[str, int] = collections.defaultdict(itertools.count().__next__)
        for photo, labels in photos:
            listed.append(photo)
            tags.extend(map(numbers.__getitem__, labels))
            ends.append(len(tags))
        cleaned = list(map(label, numbers))
        ordered = list(dict.fromkeys([*map(label, names), *sorted(cleaned)]))
        position = {name: column for column, name in enumerate(ordered)}
        columns = np.array([position[name] for name in cleaned], np.int32)[
            np.asarray(tags, np.int32)
        ]
        rows = np.repeat(np.arange(len(listed), dtype=np.int32), np.diff(ends))
        return cls.from_pairs(root, listed, ordered, rows, columns)


def first_folder(*candidates: Path) -> Path:
    """The first candidate that exists, or else the last."""
    return next((folder for folder in candidates if folder.is_dir()), candidates[-1])


# Google Takeout puts a JSON file beside each photo and into each album. None holds labels.


def files_among(files: list[Path]) -> list[Path]:
    """They are told by content, since Takeout cuts their names short and translates them."""
    by_folder = collections.defaultdict(list)
    for file in files:
        if file.name.endswith(".json"):
            by_folder[file.parent].append(file)
    albums = [
        own for own in by_folder.values() if any(_OF_A_PHOTO.match(_start(f)) for f in own[:_TRIED])
    ]
    found = [file for own in albums for file in own if _OF_AN_ALBUM.match(_start(file))]
    others = (file for own in by_folder.values() for file in own if file.stem in _OF_THE_ACCOUNT)
    return [*found, *others] if found else []


def _start(file: Path) -> bytes:
    with contextlib.suppress(OSError), file.open("rb") as stream:
        return stream.read(_BYTES)
    return b""
