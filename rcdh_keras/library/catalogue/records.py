"""The catalogue's tables. Each record's first field is its key, and lists are kept as JSON."""

import functools
import json
import time
from collections.abc import Iterable
from typing import NamedTuple

from rcdh_keras.search.entry import Id, PhotoFile

# A record's states. The last is a file that a photo used to have, such as the one before a retouch.
IN, REMOVED, PRUNED, EARLIER = range(4)
# What can be said of a label. `UNKNOWN` takes it off without a claim that it is absent, and `AGAIN`
# is a source's label that an undo brought back. Those two give way to what the source says later.
YES, NO, UNKNOWN, AGAIN, WITHDRAWN = "yes", "no", "unknown", "again", "withdrawn"
# The kinds of statements. Those of a source and of pruning say nothing, and serve only an undo.
OF_A_LABEL, OF_A_FILE, OF_A_NAME = "label", "file", "name"
OF_A_SOURCE, OF_PRUNING = "source", "prune"
IS_THERE, IS_GONE = "in", "out"


class Statement(NamedTuple):
    """A row of the log, which only grows. The latest one about anything counts."""

    id: str  # A hybrid logical clock, and then what makes it unique across libraries.
    change: str  # The id of the `Change` that it belongs to, if there is one.
    place: int  # The number of its `FileRecord` in this catalogue; 0 for a label's name.
    kind: str
    label: str
    value: str  # A verdict, `IS_THERE` or `IS_GONE`, or the label's new name.
    was: str  # The value that undoes it.


class Change(NamedTuple):
    """Statements that were made together."""

    number: int
    id: str
    time: int
    what: str
    by_a_person: int
    undoes: str = ""


class Photo(NamedTuple):
    """What the log comes to for all copies and versions of a picture."""

    number: int
    verdicts: str = "{}"  # By label.

    @property
    def is_edited(self) -> bool:
        return self.verdicts != "{}"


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
    keywords: str = ""  # Of its sidecars and itself, field by field, as last read or written.
    name: str = ""  # That an upload's file had.
    source: int = 0
    said: str = "[]"  # The labels, as its source spelled them.
    heard: int = 0  # When those last changed.
    unsure: int = 0  # From a release that could not tell those from people's edits.
    written: str = ""  # The labels that its sidecar got from us.
    tags: str = ""  # How its labels shape its code.

    @property
    def path(self) -> str:
        return self.link or self.real

    def hearing(self, said: str) -> "FileRecord":
        return self._replace(said=said, heard=max(time.time_ns(), self.heard + 1))

    @property
    def file(self) -> PhotoFile | None:
        return PhotoFile(self.path, self.stamp) if self.real else None


class Label(NamedTuple):
    spelling: str
    name: str  # What the library calls it now.
    first_name: str  # What it called it before any renaming.
    path: str  # Its levels from the top down, if it has parents.
    key: str  # The folded spelling.
    leaf: str  # The folded last level of its path.


class SourceRecord(NamedTuple):
    number: int
    address: str
    options: str  # For `rk.data.load`.
    tags: str = ""  # What --tags last said for it.
    folder: str = ""  # That it answers for.
    snapshot: str = ""  # Of its files, when all of them were last taken in.


class Due(NamedTuple):
    """An id whose entry the index must take anew."""

    id: Id
    revision: int


class Fact(NamedTuple):
    name: str
    value: str | int


Record = Statement | Photo | FileRecord | Label | SourceRecord | Change | Due | Fact
TABLES: dict[type[Record], str] = {
    Statement: "log",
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
