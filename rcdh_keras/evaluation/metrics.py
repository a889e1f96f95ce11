"""Scores for a Hamming ranking. A result's relevance is the labels it shares with the query.

Ties rank in gallery order. A query that shares no label with any gallery photo has no ideal
ranking, so it is left out and counted in `"left_out"`. Only the `"standard_"` scores count it, as
zero, because the papers that they compare with do.
"""

import copy
import functools
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse, special

from rcdh_keras.data.labels import Sparse, multi_hot
from rcdh_keras.errors import InputError, require_integer
from rcdh_keras.evaluation import label_overlap
from rcdh_keras.evaluation.label_pairs import LabelPairs
from rcdh_keras.search import scan
from rcdh_keras.search.codes import as_words, checked

RECALLS = np.array([0.01, 0.02, *np.arange(1, 21) / 20])


class Ranking:
    """The top `k` of a gallery for each query, and how good they are. Arguments as `evaluate`."""

    def __init__(
        self,
        query_codes: Any,
        gallery_codes: Any,
        query_labels: Any,
        gallery_labels: Any,
        k: int = 100,
    ) -> None:
        query_labels, gallery_labels = multi_hot(query_labels, gallery_labels)
        self._queries = _side("query", query_codes, query_labels)
        self._gallery = _side("gallery", gallery_codes, gallery_labels)
        for what, at in (("bytes a code", 0), ("label columns", 1)):
            if self._queries.widths[at] != self._gallery.widths[at]:
                raise InputError(
                    f"The queries have {self._queries.widths[at]} {what} and the gallery "
                    f"{self._gallery.widths[at]}. Use one encoder and one list of labels for both."
                )
        self.k = min(require_integer("k", k, 1), len(self._gallery.codes))
        self.distances, self.results = scan.nearest(
            self._queries.codes, self._gallery.codes, self.k
        )
        self._labels = LabelPairs(self._queries.labels, self._gallery.labels)
        self.common, best = self._labels.common(self.results), self._labels.best_possible(self.k)
        self.scored = best[:, 0] > 0
        if not self.scored.any():
            raise InputError("No query shares a label with the gallery, so nothing can be scored.")
        self._discounts = 1 / np.log2(np.arange(2, self.k + 2))
        self._gains = 2.0 ** np.minimum(np.arange(best.max() + 1), 900) - 1
        self._ideal = np.where(self.scored, self._discounted(self._gains[best]), np.nan)

    def of(self, results: np.ndarray) -> Self:
        """The same queries and gallery with other `results`, for `per_query` and `scores`."""
        other = copy.copy(self)
        for stale in ("per_query", "distances"):
            vars(other).pop(stale, None)
        other.results = results
        other.common = self._labels.common(results)
        return other

    @functools.cached_property
    def per_query(self) -> dict[str, np.ndarray]:
        """Each metric for each query. Only the queries in `scored` count."""
        hits = self.common > 0
        found = hits.cumsum(axis=1, dtype=np.int32)
        precisions = np.einsum("qk,k->q", found * hits, 1 / np.arange(1, self.k + 1))
        either = self._queries.sizes[:, None] + self._gallery.sizes[self.results] - self.common
        return {
            "ndcg": self._discounted(self._gains[self.common]) / self._ideal,
            "acg": self.common.mean(axis=1),
            "map": precisions / np.maximum(found[:, -1], 1),
            "jaccard": (self.common / np.maximum(either, 1)).mean(axis=1),
        }

    def scores(self) -> dict[str, Any]:
        reached = np.zeros(len(self._gallery.codes), bool)
        reached[self.results[self.scored]] = True
        return {name: self._mean(values) for name, values in self.per_query.items()} | {
            "coverage": float(reached.mean()),
            "k": self.k,
            "queries": int(self.scored.sum()),
            "left_out": int((~self.scored).sum()),
        }

    def whole_gallery_scores(self) -> dict[str, Any]:
        queries, gallery = self._queries, self._gallery
        totals = np.zeros((len(queries.codes), 8 * queries.widths[0] + 1, 4))
        depths = np.array([1000, 5000, len(gallery.codes)])
        precisions = np.zeros((len(totals), len(depths)))
        self._labels.for_each(
            lambda rows, asked, stored: label_overlap.by_distance(
                *(queries.codes[rows], gallery.codes, asked, stored),
                *(totals[rows], precisions[rows], depths),
            )
        )
        photos, hits, common, gains = totals.transpose(2, 0, 1)
        within, hits_within = photos.cumsum(axis=1), hits.cumsum(axis=1)
        # Over all orders of a tie, each of its places expects the mean of the tied photos.
        ends, starts = (np.minimum(edge, self.k).astype(int) for edge in (within, within - photos))
        discounts, tied = np.concatenate([[0], self._discounts.cumsum()]), np.maximum(photos, 1)
        expected = (gains / tied * (discounts[ends] - discounts[starts])).sum(axis=1)
        recall = hits_within / np.maximum(hits_within[:, -1:], 1)
        tie_aware = _tie_aware_average_precision(photos, hits)
        return {
            "tie_aware_ndcg": self._mean(expected / self._ideal),
            "tie_aware_acg": self._mean((common / tied * (ends - starts)).sum(axis=1) / self.k),
            "map_all": self._mean(precisions[:, 2]),
            "tie_aware_map": self._mean(tie_aware),
            "standard_map_1000": float(precisions[:, 0].mean()),
            "standard_map_5000": float(precisions[:, 1].mean()),
            "standard_map_all": float(precisions[:, 2].mean()),
            "standard_tie_aware_map": float(tie_aware.mean()),
            "precision_by_radius": self._mean(hits_within / np.maximum(within, 1)),
            "recall_by_radius": self._mean(recall),
            "precision_by_recall": self._mean(_precision_at_recalls(within, hits_within)),
        }

    def _mean(self, values: np.ndarray) -> Any:
        return values[self.scored].mean(axis=0).tolist()

    def _discounted(self, gains: np.ndarray) -> np.ndarray:
        return np.einsum("qk,k->q", gains, self._discounts)  # BLAS threads would cost more.


def evaluate(
    query_codes: Any,
    gallery_codes: Any,
    query_labels: Any,
    gallery_labels: Any,
    k: int = 100,
    whole_gallery: bool = False,
) -> dict[str, Any]:
    """Rank the gallery for each query by Hamming distance, and score the top `k`.

    Args:
        query_codes: Packed, uint8 `[n, bytes]`.
        gallery_codes: Likewise.
        query_labels: Multi-hot `[n, labels]`, dense or SciPy sparse; or class numbers `[n]`.
        gallery_labels: Likewise.
        k: A smaller gallery is scored whole; `"k"` in the result says what was used.
        whole_gallery: Add the slower metrics that look at every photo: `"tie_aware_ndcg"`,
            `"tie_aware_acg"`, `"map_all"`, `"tie_aware_map"`, `"precision_by_radius"`,
            `"recall_by_radius"` and `"precision_by_recall"` (at a recall of 0.01, 0.02, 0.05, 0.1,
            0.15, ..., 1). Also the mAPs in which a query without a hit is zero:
            `"standard_map_1000"`, `"standard_map_5000"`, `"standard_map_all"` and
            `"standard_tie_aware_map"`.

    Returns:
        `"ndcg"`, `"acg"`, `"map"` (divided by the hits in the top `k`), `"jaccard"`, `"coverage"`
        (the share of the gallery that is in some top `k`), `"k"`, `"queries"` and `"left_out"`.

    Examples:
        >>> codes = np.array([[0], [255]], np.uint8)
        >>> evaluate(codes, codes, np.eye(2), np.eye(2), k=1)["ndcg"]
        1.0
    """
    ranking = Ranking(query_codes, gallery_codes, query_labels, gallery_labels, k)
    return ranking.scores() | (ranking.whole_gallery_scores() if whole_gallery else {})


def _tie_aware_average_precision(photos: np.ndarray, hits: np.ndarray) -> np.ndarray:
    """The mean over all orders of the ties. Both arguments are counts, `[queries, distance]`.

    A tie's place `j` is a hit with chance `hits / photos`, and then expects `(j - 1) * others` hits
    of the tie ahead of it. The sum over `j` of its precision comes to harmonic numbers.
    """
    before, hits_before = photos.cumsum(axis=1) - photos, hits.cumsum(axis=1) - hits
    others = (hits - 1) / np.maximum(photos - 1, 1)
    harmonic = special.digamma(before + photos + 1) - special.digamma(before + 1)
    summed = others * photos + (hits_before + 1 - others * (before + 1)) * harmonic
    return (hits / np.maximum(photos, 1) * summed).sum(axis=1) / np.maximum(hits.sum(axis=1), 1)


def _precision_at_recalls(within: np.ndarray, hits_within: np.ndarray) -> np.ndarray:
    """Down each query's ranking, where it reaches each of `RECALLS`. A tie's hits spread evenly."""
    within, hits_within = (np.pad(counts, ((0, 0), (1, 0))) for counts in (within, hits_within))
    rows, precisions = np.arange(len(within)), []
    for recall in RECALLS:
        needed = np.maximum(np.ceil(recall * hits_within[:, -1] - 1e-9), 1)
        tie = np.maximum((hits_within >= needed[:, None]).argmax(axis=1), 1)
        before, hits_before = within[rows, tie - 1], hits_within[rows, tie - 1]
        share = (needed - hits_before) / np.maximum(hits_within[rows, tie] - hits_before, 1)
        precisions.append(needed / np.maximum(before + share * (within[rows, tie] - before), 1))
    return np.stack(precisions, axis=1)


class _Side(NamedTuple):
    codes: np.ndarray
    labels: Any  # Booleans, dense or sparse.
    sizes: np.ndarray
    widths: tuple[int, int]


def _side(role: str, codes: Any, labels: Any) -> _Side:
    labels = Sparse(labels) if sparse.issparse(labels) else np.asarray(labels)
    if not np.size(codes):
        raise InputError(f"`{role}_codes` is empty, so nothing can be scored.")
    codes = checked(codes, name=f"{role}_codes")
    if labels.ndim != 2 or labels.shape[0] != len(codes) or not labels.shape[1]:
        raise InputError(
            f"`{role}_labels` must have shape [{len(codes)}, labels], one row for each code. "
            f"Received: {list(labels.shape)}"
        )
    flags = labels == 1
    sizes = flags.sum(axis=1, dtype=np.int32)
    if sizes.sum() != np.count_nonzero(labels.data if sparse.issparse(labels) else labels):
        raise InputError(f"`{role}_labels` must be multi-hot, with only zeros and ones.")
    return _Side(as_words(codes), flags, sizes, (codes.shape[1], labels.shape[1]))
