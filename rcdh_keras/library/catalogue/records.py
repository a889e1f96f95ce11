"""The catalogue's tables. Each record's first field is its key, and lists are kept as JSON."""

import functools
import json
from collections.abc import Iterable
from typing import NamedTuple

from rcdh_keras.search.entry import Id, PhotoFile

# A record's states. The last is a file that a photo used to have, such as the one before a retouch.
IN, REMOVED, PRUNED, EARLIER = range(4)
# What a person can say of a label. The last takes it off without a claim that it is absent.
YES, NO, UNKNOWN = "yes", "no", "unknown"


class Photo(NamedTuple):
    """What people said. All copies and versions of a picture share it."""

    number: int
    edited: int = 0  # When, in nanoseconds since 1970.
    verdicts: str = "{}"  # By label, where they differ from the source.


class FileRecord(NamedTuple):
    """A file of a photo, with what its source said. One that is `IN` has an entry in the index.

    Its table is called `places`.
    """

    number: int
    photo: int
    id: Id
    state: int = IN
    waiting: int = 0  # The index may lack its codes.
    real: str = ""  # Its path, without links among the folders.
    link: str = ""  # The path that it was given by, if that is another.
    stamp: str = ""  # As in `PhotoFile`.
    seen: str = ""  # Changes when it has to be read again, also for its sidecars.
    picture: str = ""  # The hash of its picture data; empty until it is first read.
    turn: int = 1  # Its EXIF orientation.
    looks: str = ""  # A tiny copy.
    taken: str = ""  # Like 2024-05-17T09:30:00.
    rating: int = 0
    name: str = ""  # That an upload's file had.
    source: int = 0
    said: str = "[]"  # The labels, as its source spelled them.
    unsure: int = 0  # From a release that could not tell those from people's edits.
    replaced: str = ""  # Its labels before a source overruled them.
    written: str = ""  # The labels that its sidecar got from us.
    tags: str = ""  # How its labels shape its code.

    @property
    def path(self) -> str:
        return self.link or self.real

    @property
    def file(self) -> PhotoFile | None:
        return PhotoFile(self.path, self.stamp) if self.real else None


class Label(NamedTuple):
    spelling: str
    name: str  # What the library calls it now.
    path: str = ""  # Its levels from the top down, if it has parents.


class SourceRecord(NamedTuple):
    number: int
    address: str
    options: str  # For `rk.data.load`.
    tags: str = ""  # What --tags last said for it.
    folder: str = ""  # That it answers for.
    snapshot: str = ""  # Of its files, when all of them were last taken in.


class Change(NamedTuple):
    number: int
    time: int
    what: str
    undo: str  # As `history.Undo` describes it.
    by_a_person: int
    undone: int = 0  # The number of the change that undid it.


class Due(NamedTuple):
    """An id whose entry the index must take anew."""

    id: Id
    revision: int


class Fact(NamedTuple):
    name: str
    value: str | int


Record = Photo | FileRecord | Label | SourceRecord | Change | Due | Fact
TABLES: dict[type[Record], str] = {
    Photo: "photos",
    FileRecord: "places",
    Label: "labels",
    SourceRecord: "sources",
    Change: "changes",
    Due: "due",
    Fact: "facts",
}


@functools.lru_cache(2**14)
def listed(text: str) -> tuple[str, ...]:
    return tuple(json.loads(text or "[]"))


def as_text(names: Iterable[str]) -> str:
    return json.dumps(list(names))
