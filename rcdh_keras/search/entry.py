"""An index's records: a photo's entry with its history and its prediction, and the encoder."""

import binascii
import dataclasses
import json
import operator
import os
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np

from rcdh_keras.codes import SCORE_FLOOR

PAIR = np.dtype([("column", "<u4"), ("score", "<f4")])
Id = str | int
_LONGEST_INTEGER_ID = len(str(-(2**63)))


# An entry's copy of what the catalogue knows about its labels, for searches to use.


class History(NamedTuple):
    """An entry without one has just the labels that its source gave."""

    source: tuple[str, ...] = ()  # The labels that the source gave when it was last read.
    absent: tuple[str, ...] = ()  # Those that a person took off or rejected.
    edited: int = 0  # Only from earlier releases: when a person last changed it.
    name: str = ""  # The name that an upload's file had.
    replaced: tuple[str, ...] | None = None  # Likewise: its labels before a source overruled them.

    def text(self) -> str:
        return json.dumps(self, separators=(",", ":"))

    @classmethod
    def of(cls, text: str) -> Self | None:
        if not text:
            return None
        fields = (tuple(one) if isinstance(one, list) else one for one in json.loads(text))
        return cls._make(fields)


# What an index keeps of a photo's label scores, so that new tags give a new code without it.


class Prediction(NamedTuple):
    tags: str  # How the photo's labels shaped its code: "all", "some" or "ignore".
    packed: str  # Base64 of the scores above `SCORE_FLOOR`, each after its column.

    @classmethod
    def of(cls, tags: str, scores: np.ndarray) -> Self:
        return cls.of_rows(tags, scores[None])[0]

    @classmethod
    def of_rows(cls, tags: str, scores: np.ndarray) -> list[Self]:
        rows, columns = np.nonzero(scores > SCORE_FLOOR)
        pairs = np.empty(len(columns), PAIR)
        pairs["column"], pairs["score"] = columns, scores[rows, columns]
        cuts = (np.searchsorted(rows, np.arange(len(scores) + 1)) * PAIR.itemsize).tolist()
        content = pairs.tobytes()
        packed = (binascii.b2a_base64(content[a:b], newline=False) for a, b in pairwise(cuts))
        return [cls(tags, one.decode()) for one in packed]

    def scores(self, num_labels: int) -> np.ndarray:
        return scores_of([self], num_labels)[0]


def scores_of(predictions: Sequence[Prediction], num_labels: int) -> np.ndarray:
    """float32 `[predictions, num_labels]`."""
    packed = [binascii.a2b_base64(one.packed) for one in predictions]
    pairs = np.frombuffer(b"".join(packed), PAIR)
    counts = np.fromiter(map(len, packed), np.int64) // PAIR.itemsize
    scores = np.zeros((len(packed), num_labels), np.float32)
    scores[np.repeat(np.arange(len(packed)), counts), pairs["column"]] = pairs["score"]
    return scores


# What an index holds about a photo, and about its encoder.


def forms_of(id: str) -> list[Id]:
    """The text, and the whole number that it may stand for."""
    is_number = id.removeprefix("-").isdecimal() and len(id) <= _LONGEST_INTEGER_ID
    return [id, int(id)] if is_number and -(2**63) <= int(id) < 2**63 else [id]


def file_name(id: Id, upload: str | None) -> str:
    """What a photo's file is called. An upload keeps the name that it came with."""
    return upload or str(id).rpartition("/")[2]


def name_key(name: str) -> str:
    """Alike for file names that differ only in their case or their extension."""
    return (name.rpartition(".")[0] or name).casefold()


class EncoderRecord(NamedTuple):
    """The encoder that made an index's codes."""

    id: str
    location: str
    dual: bool  # Its query codes differ from its stored codes.


class PhotoFile(NamedTuple):
    path: str
    stamp: str  # Changes when the file does, or the vector that stands in for it.

    def marks(self) -> tuple[str, str]:
        """What stays when the file is edited, and what stays when it is moved."""
        first, second = marks_of([self])
        return first, second


def marks_of(files: Iterable[tuple[str, str]]) -> Iterator[str]:
    """The two `marks` of each path and stamp."""
    for path, stamp in files:
        yield path
        yield f"{stamp} {os.path.basename(path) if os.altsep else path.rpartition(os.sep)[2]}"


@dataclasses.dataclass(slots=True, eq=False)
class Entry:
    """All that an index holds about one photo.

    Attributes:
        id: A string or an integer.
        code: The stored code, packed.
        labels: The names of its labels.
        file: The `path` of the photo and a `stamp` that changes with it; or None.
        look_code: Its look code, or None.
        prediction: Its label scores and how its tags shaped its code, if labels are predicted.
        query_code: Its code as a query, if that differs and no prediction gives it.
        history: What its source said and what people changed, if those differ; or None.
        text_code: For a search by text: uint8, or the float32 image vector while the index has no
            coder; or None.
    """

    id: Id
    code: np.ndarray
    labels: list[str]
    file: PhotoFile | None
    look_code: np.ndarray | None = None
    prediction: Prediction | None = None
    query_code: np.ndarray | None = None
    history: History | None = None
    text_code: np.ndarray | None = None

    @property
    def name(self) -> str:
        """What its file is called; for an upload, what it was called."""
        return file_name(self.id, self.history.name if self.history else None)

    @property
    def source_labels(self) -> list[str]:
        """Those that its source gave when it was last read."""
        return list(self.history.source) if self.history else self.labels

    @property
    def absent_labels(self) -> list[str]:
        """Those that a person has taken off or rejected."""
        return list(self.history.absent) if self.history else []

    def changed(self, **parts: Any) -> "Entry":
        """A copy with other values for these attributes. `dataclasses.replace` is slower."""
        entry = Entry(*_PARTS(self))
        for name, value in parts.items():
            setattr(entry, name, value)
        return entry


_PARTS = operator.attrgetter(*Entry.__slots__)


def from_hex(code: str) -> np.ndarray | None:
    return np.frombuffer(bytes.fromhex(code), np.uint8) if code else None
