"""A photo's codes as a record of their own, and the writers that took one."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np

from rcdh_keras.data.batches import Arrays
from rcdh_keras.data.collection import Collection
from rcdh_keras.data.labelling.labels import Sparse, dense
from rcdh_keras.library import matching
from rcdh_keras.library.entries import as_collection, as_source
from rcdh_keras.library.merging import Merger
from rcdh_keras.library.writer import Writer, new_entry
from rcdh_keras.models import tags as tag_rules
from rcdh_keras.models.encoder import Encoder
from rcdh_keras.search.interface import Entry, Id, Index, PhotoFile
from rcdh_keras.search.prediction import Prediction


class Coded(NamedTuple):
    code: np.ndarray
    look_code: np.ndarray | None
    prediction: Prediction | None
    query_code: np.ndarray | None

    @classmethod
    def of(cls, outputs: Arrays, row: int, tags: str) -> Self:
        entry = new_entry("", [], PhotoFile("", ""), outputs, row, tags)
        return cls(entry.code, entry.look_code, entry.prediction, entry.query_code)


class IndexWriter(Writer):
    def __init__(
        self, index: Index, encoder: Encoder, photos: Collection, files: list[PhotoFile]
    ) -> None:
        super().__init__(index, encoder, photos)
        self._files, self.dual = files, self._asymmetric

    def put(self, row: int, coded: Coded) -> None:
        self._asymmetric |= self.dual
        photos = self._source
        self.add(_entry(photos.ids[row], photos.labels_of(row), self._files[row], coded))


def put(
    index: Index,
    encoder: Callable[[], Encoder],
    id: Id,
    labels: list[str],
    file: PhotoFile | None,
    coded: Coded,
) -> None:
    writer = Writer(index, encoder() if coded.prediction else None, as_source(index, labels))
    writer.store([_entry(id, labels, file, coded)])


def codes_from_tags(
    encoder: Encoder, predictions: list[Prediction], known: Callable[[], Sparse]
) -> np.ndarray:
    width, uses = len(encoder.require_labels("--tags")), [one.tags for one in predictions]
    scores = np.stack([prediction.scores(width) for prediction in predictions])
    labels: Any = scores if set(uses) == {"ignore"} else dense(known())
    return tag_rules.codes_from_tags(scores, labels, uses, encoder.hash_labels)


def with_stored_labels(
    index: Index, photos: Collection, moved: matching.Moved
) -> tuple[Collection, dict[int, str]]:
    merger, labels, uses = Merger(index, photos, source_wins=False), [], {}
    for row, entry in matching.entries(index, photos, moved):
        labels.append(merger.merged(row, entry)[0])
        if entry and (not photos.num_labels or photos.ids[row] in photos.unstated):
            uses[row] = entry.prediction.tags if entry.prediction else "all"
    merger.report()
    names = photos.label_names + sorted(set().union(*labels) - set(photos.label_names))
    merged = as_collection(photos.ids, photos.paths, labels, names).sparse_labels
    return dataclasses.replace(photos, labels=merged, label_names=names), uses


def _entry(id: Id, labels: list[str], file: PhotoFile | None, coded: Coded) -> Entry:
    return Entry(id, coded.code, labels, file).changed(**coded._asdict())
