"""Reads a long label file in pieces, so that it is never in memory at once.

The usual reader reads each piece, below the file's first line. If it does not read them all in the
same way, the file is read whole after all.
"""

import dataclasses
import os
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from rcdh_keras import storage
from rcdh_keras.data import loading
from rcdh_keras.data.collection import Collection, Origin
from rcdh_keras.data.decoding.conventions import MAX_LABELS
from rcdh_keras.data.labelling.label_check import require_labels
from rcdh_keras.data.loading import passed_over
from rcdh_keras.data.paths import PathFinder
from rcdh_keras.data.readers import formats
from rcdh_keras.data.readers.source import Source
from rcdh_keras.errors import InputError

_FEWEST_BYTES, _BYTES_A_PIECE = 2**22, 2**19
_SUFFIXES = (".csv", ".tsv", ".txt", ".jsonl", ".ndjson")
_FORMATS = ("csv", "tsv", "list", "jsonl")
_HINTS = (
    "image_column",
    "label_columns",
    "separator",
    "encoding",
    "ignore_columns",
    "trust_labels",
)
# Any other option needs all rows at once.
_OPTIONS = {*_HINTS, "images", "format", "untagged"}
Span = tuple[int, int]  # Of bytes.


class UnevenListError(Exception):
    """Its pieces cannot stand for it. The message says why."""


@dataclasses.dataclass
class Manner:
    """How some pieces were read.

    Attributes:
        choices: As in an `Account`.
        warnings: By the line of code that gave each.
    """

    reading: str
    label_names: list[str]
    label_paths: dict[str, tuple[str, ...]]
    choices: dict[str, str]
    warnings: dict[tuple[str, int], str]

    def include(self, other: "Manner") -> None:
        if other.reading != self.reading:
            raise UnevenListError("its parts differ in their form; --label-column may help")
        if any(self.choices.setdefault(key, one) != one for key, one in other.choices.items()):
            raise UnevenListError("its parts suggest different separators; give --separator")
        for name in {*self.label_names} & {*other.label_names}:
            if self.label_paths.get(name) != other.label_paths.get(name):
                raise UnevenListError(f"{name!r} has several parents")
        if other.label_names != self.label_names:
            names = list(dict.fromkeys(self.label_names + other.label_names))
            are_sorted = all(one.label_names == sorted(one.label_names) for one in (self, other))
            self.label_names = sorted(names) if are_sorted else names
        if len(self.label_names) > MAX_LABELS:
            raise UnevenListError("it has too many labels")
        self.label_paths |= other.label_paths
        self.warnings = other.warnings | self.warnings


class Piece(NamedTuple):
    photos: Collection
    manner: Manner


class LongList:
    """A label file with a line for each photo, or for each of its labels.

    Attributes:
        passed_over: Its columns and flags that are not used. Files beside it are not looked at.
        samples: A few of its photos.
    """

    def __init__(self, origin: Origin) -> None:
        self._stamp, self.origin = storage.file_stamps(origin.source), origin
        with open(origin.source, "rb") as file:
            self._first_line = file.readline(_BYTES_A_PIECE)
        source = self._source(next(self.spans()))
        with warnings.catch_warnings(action="ignore"):
            photos = self._photos(source)
        # Then names are looked for further down, and class numbers are matched, with all in view.
        if (
            2 * sum(map(os.path.isfile, photos.paths)) <= len(photos)
            or "named by" in photos.reading
        ):
            raise UnevenListError
        self.passed_over = passed_over(source, (), ())
        self.samples = photos.subset(slice(None, None, len(photos) // 3 + 1))
        self.origin = origin.read_by(source.account)

    def spans(self) -> Iterator[Span]:
        """Each ends with a line, outside any quotes."""
        has_quotes = self.origin.source.lower().endswith((".csv", ".tsv", ".txt"))
        with open(self.origin.source, "rb") as file:
            start = 0
            while text := file.read(_BYTES_A_PIECE) + file.readline(_BYTES_A_PIECE):
                quotes = text.count(b'"') * has_quotes
                while quotes % 2 and file.tell() - start < 4 * _BYTES_A_PIECE:
                    if not (text := file.readline(_BYTES_A_PIECE)):
                        break
                    quotes += text.count(b'"')
                if quotes % 2 or not (text.endswith(b"\n") or not file.peek(1)):
                    raise UnevenListError("a line or a quote does not end")
                yield start, (start := file.tell())

    def piece(self, span: Span) -> Piece:
        with warnings.catch_warnings(record=True, action="always") as caught:
            photos = self._photos(source := self._source(span))
        said = {(w.filename, w.lineno): str(w.message) for w in caught if w.category is UserWarning}
        facts = photos.reading, photos.label_names, photos.label_paths, source.account.choices
        return Piece(photos, Manner(*facts, said))

    def require_unchanged(self) -> None:
        if storage.file_stamps(self.origin.source) != self._stamp:
            raise UnevenListError("it changed while it was read")

    def _source(self, span: Span) -> Source:
        given = {name: value for name, value in self.origin.options.items() if name in _HINTS}
        for name in {"label_columns", "ignore_columns"} & given.keys():
            given[name] = loading.as_tuple(given[name])
        source = Source(Path(self.origin.source), **given)
        with open(source.path, "rb") as file:
            file.seek(span[0])
            data = (self._first_line if span[0] else b"") + file.read(span[1] - span[0])
        try:
            text = data.decode("utf-8-sig")
        except UnicodeDecodeError:
            raise UnevenListError("it is not in UTF-8") from None
        if "\0" in text or "```" in text:
            raise UnevenListError("it is not plain text")
        source.text = text.replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a")
        return source

    def _photos(self, source: Source) -> Collection:
        name, options = self.origin.source, self.origin.options
        try:
            tagging = formats.read(source, options.get("format")).with_final_names(name)
            if (
                tagging.reading.partition(":")[0] not in _FORMATS
                or tagging.paths
                or not tagging.ids
            ):
                raise UnevenListError("it is in another format")
            finder = PathFinder(Path(options.get("images") or tagging.root))
            tagging = tagging._replace(paths=list(map(finder.find_directly, tagging.ids)))
            photos = loading.collection_of(tagging, None, f"Read as {tagging.reading}.")
            photos.unknown = loading.unknown_of(tagging, options.get("untagged"))
            if not source.trust_labels:
                require_labels(photos, name)
        except InputError:  # The whole file may be sound. If not, its error names the right line.
            raise UnevenListError("a part of it cannot be read alone") from None
        return photos


def load(
    source: str | os.PathLike[str], images: Any = None, **options: Any
) -> Collection | LongList:
    """As `rk.data.load`, but a long label file is only opened."""
    path = os.path.abspath(os.path.expanduser(source))
    origin = loading.origin_of(path, {"images": images, "vectors": None} | options, time.time_ns())
    if (
        origin
        and origin.options.keys() <= _OPTIONS
        and origin.options.get("untagged") in (None, "unknown", "negative")
        and path.lower().endswith(_SUFFIXES)
        and os.path.isfile(path)
        and os.path.getsize(path) >= _FEWEST_BYTES
    ):
        try:
            return LongList(origin)
        except UnevenListError:
            pass
    return loading.load(source, images, **options)


def load_again(origin: Origin) -> Collection | LongList:
    return load(origin.source, **origin.options) if origin.source else loading.load_again(origin)
