"""Scores for what a `label-first` encoder adds: ranking by its classifier, words and tags."""

import numpy as np

from rcdh_keras.evaluation.tags import HashLabels, suggested
from rcdh_keras.search import scan
from rcdh_keras.search.codes import as_words
from rcdh_keras.search.relevance import log_gains

_QUERIES_A_BATCH, _PHOTOS_A_BATCH = 1024, 8192


def results_without_hashing(
    queries: np.ndarray, gallery: np.ndarray, relevance: str, k: int
) -> np.ndarray:
    """The best `k` rows of the gallery's label scores for each query's, ties in gallery order."""
    results = []
    for first in range(0, len(queries), _QUERIES_A_BATCH):
        asked = queries[first : first + _QUERIES_A_BATCH]
        best: list[scan.Found] = []
        for start in range(0, len(gallery), _PHOTOS_A_BATCH):
            losses = -log_gains(relevance, asked, gallery[start : start + _PHOTOS_A_BATCH])
            rows = _lowest(losses, min(k, losses.shape[1]))
            best = [scan.merge([*best, (np.take_along_axis(losses, rows, 1), rows + start)], k)]
        results.append(best[0][1])
    return np.concatenate(results)


def word_precision(codes: np.ndarray, labels: np.ndarray, hash_labels: HashLabels, k: int) -> float:
    """The share of a word's first `k` results that have it; a mean over the gallery's labels.

    A label that fewer than `k` photos have is scored on as many results as it has photos.
    """
    columns, precisions = np.flatnonzero(labels.any(axis=0)), []
    for start in range(0, len(columns), _QUERIES_A_BATCH):
        part = columns[start : start + _QUERIES_A_BATCH]
        words = (part[:, None] == np.arange(labels.shape[1])).astype(np.float32)
        asked = as_words(hash_labels(words)["query_code"])
        for column, rows in zip(
            part, scan.nearest(asked, as_words(codes), min(k, len(codes)))[1], strict=True
        ):
            precisions.append(labels[rows[: np.count_nonzero(labels[:, column])], column].mean())
    return float(np.mean(precisions))


def tag_f1(scores: np.ndarray, labels: np.ndarray) -> float:
    """The micro-F1 of the suggested tags."""
    tags = suggested(scores)
    return float(2 * (tags & (labels > 0)).sum() / max(tags.sum() + np.count_nonzero(labels), 1))


def _lowest(values: np.ndarray, k: int) -> np.ndarray:
    """The first `k` of a stable argsort of each row, without sorting all."""
    limits = np.partition(values, k - 1, axis=1)[:, k - 1]
    candidates = (np.flatnonzero(row <= limit) for row, limit in zip(values, limits, strict=True))
    return np.array(
        [at[row[at].argsort(kind="stable")[:k]] for row, at in zip(values, candidates, strict=True)]
    )
