"""A photo's codes as a record of their own, and the writers that took one."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np

from rcdh_keras.data.batches import Arrays
from rcdh_keras.data.collection import Collection
from rcdh_keras.data.labelling.labels import Sparse, dense
from rcdh_keras.library.entries import as_source
from rcdh_keras.library.writer import Writer, new_entry, record_of
from rcdh_keras.models import tags as tag_rules
from rcdh_keras.models.encoder import Encoder
from rcdh_keras.search.interface import Entry, Id, Index, PhotoFile
from rcdh_keras.search.prediction import Prediction

_MOST_PENDING = 1024


class Coded(NamedTuple):
    code: np.ndarray
    look_code: np.ndarray | None
    prediction: Prediction | None
    query_code: np.ndarray | None

    @classmethod
    def of(cls, outputs: Arrays, row: int, tags: str) -> Self:
        entry = new_entry("", [], PhotoFile("", ""), outputs, row, tags)
        return cls(entry.code, entry.look_code, entry.prediction, entry.query_code)


class IndexWriter:
    def __init__(
        self, index: Index, encoder: Encoder, photos: Collection, files: list[PhotoFile]
    ) -> None:
        self._index, self._encoder, self._photos, self._files = index, encoder, photos, files
        self._pending: list[Entry] = []
        self.dual = record_of(index, encoder, []).dual

    def put(self, row: int, coded: Coded) -> None:
        photos = self._photos
        self._pending.append(
            _entry(photos.ids[row], photos.labels_of(row), self._files[row], coded)
        )
        if len(self._pending) >= _MOST_PENDING:
            self.commit()

    def commit(self) -> None:
        index, entries, self._pending = self._index, self._pending, []
        if entries or len(index):
            record = record_of(index, self._encoder, entries)
            index.encoder = record._replace(dual=record.dual or self.dual)
            Writer(index, self._encoder, self._photos).put_all(entries)
            index.commit()


def put(
    index: Index,
    encoder: Callable[[], Encoder],
    id: Id,
    labels: list[str],
    file: PhotoFile | None,
    coded: Coded,
) -> None:
    writer = Writer(index, encoder() if coded.prediction else None, as_source(index, labels))
    writer.put_all([_entry(id, labels, file, coded)])
    index.commit()


def codes_from_tags(
    encoder: Encoder, predictions: list[Prediction], known: Callable[[], Sparse]
) -> np.ndarray:
    width, uses = len(encoder.require_labels("--tags")), [one.tags for one in predictions]
    scores = np.stack([prediction.scores(width) for prediction in predictions])
    labels: Any = scores if set(uses) == {"ignore"} else dense(known())
    return tag_rules.codes_from_tags(scores, labels, uses, encoder.hash_labels)


def _entry(id: Id, labels: list[str], file: PhotoFile | None, coded: Coded) -> Entry:
    return Entry(id, coded.code, labels, file).changed(**coded._asdict())
