"""Queries' and a gallery's labels as bitmaps, for the compiled counts of common labels."""

from collections.abc import Callable
from typing import Any

import numpy as np

from rcdh_keras.data.labelling.labels import FEW_LABELS, Sparse, dense
from rcdh_keras.evaluation.scores import label_overlap
from rcdh_keras.search.codes import as_bitmap
from rcdh_keras.search.threads import run_all

_QUERIES_A_JOB = 128
Work = Callable[[slice, np.ndarray, np.ndarray], None]


class LabelPairs:
    """With few labels there is one bitmap of them all.

    With many, each group of queries gets bitmaps of just its own labels, about one word a photo.
    So neither memory nor time grows with the number of labels.
    """

    def __init__(self, queries: Any, gallery: Any) -> None:
        self._few = queries.shape[1] <= FEW_LABELS
        self._queries: Any
        self._gallery: Any
        if self._few:
            self._queries, self._gallery = (as_bitmap(dense(side)) for side in (queries, gallery))
            self._jobs = _slices(len(self._queries))
        else:
            self._queries, self._gallery = Sparse(queries), Sparse(gallery).tocsc()
            self._jobs = _groups(self._queries.indptr)

    def for_each(self, work: Work) -> None:
        """`work(rows, the bitmaps of those queries, the gallery's)`, on several threads."""
        run_all(lambda rows: work(rows, *self._bitmaps(rows)), self._jobs)

    def common(self, results: np.ndarray) -> np.ndarray:
        """`[queries, k]`: the labels that each query shares with each of its results."""
        if self._few:
            return label_overlap.common_with_results(self._queries, self._gallery, results)
        common = np.empty(results.shape, np.int32)

        def count(rows: slice, queries: np.ndarray, gallery: np.ndarray) -> None:
            common[rows] = label_overlap.common_with_results(queries, gallery, results[rows])

        self.for_each(count)
        return common

    def best_possible(self, k: int) -> np.ndarray:
        """`common` of the ideal results."""
        if not self._few:
            best = np.empty((self._queries.shape[0], k), np.int32)
            once = np.ones(self._gallery.shape[0], np.int64)
            self.for_each(lambda rows, q, g: label_overlap.best_possible(q, g, once, best[rows]))
            return best
        sets, _, sizes = _distinct(self._gallery)
        asked, back, _ = _distinct(self._queries)
        best = np.empty((len(asked), k), np.int32)
        run_all(
            lambda rows: label_overlap.best_possible(asked[rows], sets, sizes, best[rows]),
            _slices(len(asked)),
        )
        return best[back]

    def relevant(self) -> np.ndarray:
        """How many photos share a label with each query."""
        counts = np.zeros(self._queries.shape[0], np.int64)
        self.for_each(lambda rows, q, g: label_overlap.count_relevant(q, g, counts[rows]))
        return counts

    def _bitmaps(self, rows: slice) -> tuple[np.ndarray, np.ndarray]:
        if self._few:
            return self._queries[rows], self._gallery
        queries, stored = self._queries[rows], self._gallery
        columns = np.union1d(queries.indices, [0])
        asked = as_bitmap(queries[:, columns].toarray())
        gallery = np.zeros((stored.shape[0], asked.shape[1]), np.uint64)
        for bit, column in enumerate(columns):
            having = stored.indices[stored.indptr[column] : stored.indptr[column + 1]]
            gallery[having, bit // 64] |= np.uint64(1 << bit % 64)
        return asked, gallery


def _groups(starts: np.ndarray) -> list[slice]:
    """Runs of queries with under 64 labels between them, or one query with more."""
    groups, first = [], 0
    while first < len(starts) - 1:
        end = max(int(np.searchsorted(starts, starts[first] + 64)) - 1, first + 1)
        groups.append(slice(first, end))
        first = end
    return groups


def _slices(count: int) -> list[slice]:
    return [slice(start, start + _QUERIES_A_JOB) for start in range(0, count, _QUERIES_A_JOB)]


def _distinct(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distinct rows, each row's place among them, and how often each occurs."""
    rows = labels if labels.shape[1] == 1 else labels.view(f"V{8 * labels.shape[1]}")
    sets, back, sizes = np.unique(rows.ravel(), return_inverse=True, return_counts=True)
    return sets.view(np.uint64).reshape(len(sets), -1), back, sizes
