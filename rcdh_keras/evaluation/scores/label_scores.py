"""Scores for what a `label-first` encoder adds: ranking by its classifier, words and tags."""

from typing import Any

import numpy as np

from rcdh_keras.data.labelling.labels import Sparse, dense
from rcdh_keras.evaluation.scores import float_ranking
from rcdh_keras.models.tags import HashLabels, scores_with_tags, suggested
from rcdh_keras.search.codes import as_words
from rcdh_keras.search.relevance import log_gains
from rcdh_keras.search.scans import scan

_QUERIES_A_BATCH = 1024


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
