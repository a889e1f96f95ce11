"""Scores for what a `label-first` encoder adds: ranking by its classifier, words and tags."""

from typing import Any

import numpy as np

from rcdh_keras.data.labels import Sparse, dense
from rcdh_keras.models.tags import HashLabels, scores_with_tags, suggested
from rcdh_keras.search import scan
from rcdh_keras.search.codes import as_words
from rcdh_keras.search.relevance import log_gains

_QUERIES_A_BATCH, _PHOTOS_A_BATCH, _SCORES_A_BATCH = 1024, 8192, 2**24


def results_without_hashing(
    queries: Any, gallery: Any, relevance: str, k: int, labels: Any = None, tags: str = "ignore"
) -> np.ndarray:
    """The best `k` rows of the gallery's label scores for each query's, ties in gallery order.

    The gallery's `labels` join its scores as `tags` says. Each matrix may be sparse.
    """
    results, step = [], min(_PHOTOS_A_BATCH, _SCORES_A_BATCH // gallery.shape[1])
    for first in range(0, queries.shape[0], _QUERIES_A_BATCH):
        asked = dense(queries[first : first + _QUERIES_A_BATCH])
        best: list[scan.Found] = []
        for start in range(0, gallery.shape[0], step):
            stored = dense(gallery[start : start + step])
            if tags != "ignore":
                stored = scores_with_tags(stored, dense(labels[start : start + step]), tags)
            losses = -log_gains(relevance, asked, stored)
            rows = _lowest(losses, min(k, losses.shape[1]))
            best = [scan.merge([*best, (np.take_along_axis(losses, rows, 1), rows + start)], k)]
        results.append(best[0][1])
    return np.concatenate(results)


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


def _lowest(values: np.ndarray, k: int) -> np.ndarray:
    """The first `k` of a stable argsort of each row, without sorting all."""
    limits = np.partition(values, k - 1, axis=1)[:, k - 1]
    candidates = (np.flatnonzero(row <= limit) for row, limit in zip(values, limits, strict=True))
    return np.array(
        [at[row[at].argsort(kind="stable")[:k]] for row, at in zip(values, candidates, strict=True)]
    )
