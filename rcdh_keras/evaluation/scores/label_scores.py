"""Scores for what an encoder may add to its code: label scores, words, tags and the look code."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rcdh_keras.codes import Encoded
from rcdh_keras.data.decoding.photo_files import read_photo, thumbnail
from rcdh_keras.data.labelling.labels import Sparse, dense
from rcdh_keras.errors import PhotoError
from rcdh_keras.evaluation.scores import float_ranking
from rcdh_keras.models.tags import HashLabels, scores_with_tags, suggested
from rcdh_keras.search.codes import as_words
from rcdh_keras.search.in_folder.index import HammingIndex
from rcdh_keras.search.relevance import log_gains
from rcdh_keras.search.scans import scan

_QUERIES_A_BATCH = 1024
LOOK_WEIGHTS = (0, 0.33, 1)
_COMPARED_SIZE = 512


# Scores for what a `label-first` encoder adds: ranking by its classifier, words and tags.


def results_without_hashing(
    queries: Any, gallery: Any, relevance: str, k: int, labels: Any = None, tags: str = "ignore"
) -> np.ndarray:
    """The best `k` rows of the gallery's label scores for each query's, ties in gallery order.

    The gallery's `labels` join its scores as `tags` says. Each matrix may be sparse.
    """

    def costs(asked: slice, rows: slice) -> np.ndarray:
        stored = dense(gallery[rows])
        if tags != "ignore":
            stored = scores_with_tags(stored, dense(labels[rows]), tags)
        return -log_gains(relevance, dense(queries[asked]), stored)

    return float_ranking.nearest(costs, queries.shape[0], gallery.shape, k)


def word_precision(codes: np.ndarray, labels: Any, hash_labels: HashLabels, k: int) -> float:
    """The share of a word's first `k` results that have it; a mean over the gallery's labels.

    A label that fewer than `k` photos have is scored on as many results as it has photos.
    """
    labels = Sparse(labels).tocsc()
    columns, precisions = np.flatnonzero(np.diff(labels.indptr)), []
    for start in range(0, len(columns), _QUERIES_A_BATCH):
        part = columns[start : start + _QUERIES_A_BATCH]
        words = (part[:, None] == np.arange(labels.shape[1])).astype(np.float32)
        asked = as_words(hash_labels(words)["query_code"])
        for column, rows in zip(
            part, scan.nearest(asked, as_words(codes), min(k, len(codes)))[1], strict=True
        ):
            having = labels.indices[labels.indptr[column] : labels.indptr[column + 1]]
            precisions.append(np.isin(rows[: len(having)], having).mean())
    return float(np.mean(precisions))


def tag_f1(scores: Any, labels: Any) -> float:
    """The micro-F1 of the suggested tags."""
    tags, known = Sparse(suggested(scores)), Sparse(labels > 0)
    return float(2 * tags.multiply(known).sum() / max(tags.nnz + known.nnz, 1))


def shuffled_tag_f1(scores: Any, labels: Any) -> float:
    """What `tag_f1` is on average if the suggestions go to the photos at random."""
    tags, known = (Sparse(m).sum(axis=0, dtype=np.int64) for m in (suggested(scores), labels > 0))
    return float(2 * (tags @ known) / labels.shape[0] / max(tags.sum() + known.sum(), 1))


def mean_auc(scores: Any, labels: Any) -> float | None:
    """The area under the ROC curve; a mean over the labels that some photos have and some lack."""
    labels, areas = Sparse(labels > 0).tocsc(), []
    counts = np.diff(labels.indptr)
    columns = np.flatnonzero((counts > 0) & (counts < labels.shape[0]))
    for start in range(0, len(columns), _QUERIES_A_BATCH):
        part = columns[start : start + _QUERIES_A_BATCH]
        for values, has in zip(dense(scores[:, part]).T, dense(labels[:, part]).T, strict=True):
            others = np.sort(values[~has])
            below = sum(np.searchsorted(others, values[has], side) for side in ("left", "right"))
            areas.append(np.mean(below) / (2 * len(others)))  # A tie counts half.
    return float(np.mean(areas)) if areas else None


# Scores for rankings that use the look code.


def results_with_look(
    queries: Encoded, gallery: Encoded, bits: int, look: float, k: int
) -> np.ndarray:
    """The gallery's rows as an index ranks them at this look weight."""
    index = HammingIndex(bits)
    index.add(gallery.code, range(len(gallery.code)), look_codes=gallery.look_code)
    return index.search(queries.query_code, k, look_codes=queries.look_code, look=look)[1]


def found_first(queries: Sequence[Encoded], gallery: Encoded, bits: int) -> dict[str, float]:
    """For each look weight, the share of queries that find their own photo or its twin first.

    Each query has the path of a gallery photo: it is that photo, or a copy of it.
    """
    rows = {path: row for row, path in enumerate(gallery.photos.paths)}
    shares = {}
    for look in LOOK_WEIGHTS if gallery.look_code is not None else (0,):
        hits = [
            _identical(gallery, rows[path], found)
            for part in queries
            for path, (found,) in zip(
                part.photos.paths, results_with_look(part, gallery, bits, look, 1), strict=True
            )
        ]
        shares[f"{look:g}"] = float(np.mean(hits))
    return shares


def _identical(gallery: Encoded, row: int, other: int) -> bool:
    """Whether two rows have the same pixels or vector. Only those with equal codes are read."""
    codes = gallery.query_code if gallery.look_code is None else gallery.look_code
    if row == other or (codes[row] != codes[other]).any():
        return bool(row == other)
    if (vectors := gallery.photos.vectors) is not None:
        return np.array_equal(vectors(row), vectors(other))
    paths = gallery.photos.paths[row], gallery.photos.paths[other]
    try:
        return len({thumbnail(read_photo(path), _COMPARED_SIZE).tobytes() for path in paths}) == 1
    except PhotoError:  # It has gone since it was encoded.
        return False
