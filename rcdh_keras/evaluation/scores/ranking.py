"""Scores for a ranking. A result's relevance is the labels it shares with the query.

Ties rank in gallery order. A query that shares no label with any gallery photo has no ideal
ranking, so it is left out and counted in `"left_out"`. Only the `"standard_"` scores count it, as
zero, because the papers that they compare with do.
"""

import copy
import functools
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse, special

from rcdh_keras.codes import as_array
from rcdh_keras.data.labelling.labels import Sparse, multi_hot
from rcdh_keras.errors import InputError, require_integer
from rcdh_keras.evaluation import self_matches
from rcdh_keras.evaluation.scores import float_ranking, label_overlap
from rcdh_keras.evaluation.scores.label_overlap import LabelPairs
from rcdh_keras.search.codes import as_words, checked
from rcdh_keras.search.scans import scan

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
        exclude_self: Any = False,
    ) -> None:
        query_labels, gallery_labels = multi_hot(query_labels, gallery_labels)
        query_codes, gallery_codes = as_array(query_codes), as_array(gallery_codes)
        are_floats = float_ranking.are_embeddings(query_codes, gallery_codes)
        self._queries = _side("query", query_codes, query_labels, are_floats)
        self._gallery = _side("gallery", gallery_codes, gallery_labels, are_floats)
        _require_alike(asked := self._queries, stored := self._gallery)
        self._labels = LabelPairs(asked.labels, stored.labels)
        self._own_rows = own = self_matches.of_codes(asked, stored, exclude_self)
        spare = int(own is not None and (own >= 0).any())
        self.k = max(min(require_integer("k", k, 1), len(stored.codes) - spare), 1)
        self.depth = self.k + spare  # How many results `of` needs.
        self._best = self._best_possible()
        self.scored = self._best[:, 0] > 0
        if not self.scored.any():
            raise InputError("No query shares a label with the gallery, so nothing can be scored.")
        self._gains = 2.0 ** np.minimum(np.arange(self._best.max() + 1), 900) - 1
        if asked.are_floats:
            self._costs = float_ranking.by_cosine(asked.codes, stored.codes)
            count, shape = len(asked.codes), stored.codes.shape
            results = float_ranking.nearest(self._costs, count, shape, self.depth)
        else:
            distances, results = scan.nearest(asked.codes, stored.codes, self.depth)
            self.distances = self._without(distances, results, own)
        self._take(self._without(results, results, own))

    def of(self, results: np.ndarray) -> Self:
        """The same queries and gallery with other `results`, for `per_query` and `scores`."""
        return self._with(self._without(results, results, self._own_rows))

    def top(self, k: int) -> Self:
        """Likewise, with only the first `k` results."""
        return self if k >= self.k else self._with(self.results[:, :k])

    def _with(self, results: np.ndarray) -> Self:
        other = copy.copy(self)
        for stale in ("per_query", "distances"):
            vars(other).pop(stale, None)
        other._take(np.ascontiguousarray(results))
        return other

    def _take(self, results: np.ndarray) -> None:
        self.k, self.results, self.common = results.shape[1], results, self._labels.common(results)
        self._discounts = 1 / np.log2(np.arange(2, self.k + 2))
        ideal = self._discounted(self._gains[self._best[:, : self.k]])
        self._ideal = np.where(self.scored, ideal, np.nan)

    def _best_possible(self) -> np.ndarray:
        best = self._labels.best_possible(self.depth)
        return best if self.depth == self.k else self._without(best, best, self._with_itself())

    def _with_itself(self) -> np.ndarray:
        """The labels that each query shares with its own row; -1 if it has none."""
        rows = np.full(len(self._queries.codes), -1) if self._own_rows is None else self._own_rows
        return np.where(rows < 0, -1, self._labels.common(rows.clip(0)[:, None])[:, 0])

    def _without(self, values: np.ndarray, keys: np.ndarray, own: np.ndarray | None) -> np.ndarray:
        """From `depth` to `k` columns: a row loses the first with its `own` key, or the last."""
        if own is None or self.depth == self.k:
            return values
        passed = np.logical_or.accumulate(keys == own[:, None], axis=1)[:, :-1]
        return np.where(passed, values[:, 1:], values[:, :-1])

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

    def recall(self) -> float:
        """The share of the photos with a common label that are among the results."""
        relevant = self._labels.relevant() - (self._with_itself() > 0)
        return float(self._mean((self.common > 0).sum(axis=1) / np.maximum(relevant, 1)))

    def by_label(self) -> dict[int, dict[str, Any]]:
        """For each label's column, the scores of the queries that have it."""
        asked, stored = (Sparse(side.labels).tocsc() for side in (self._queries, self._gallery))
        scores = {}
        for column in np.flatnonzero(np.diff(asked.indptr)).tolist():
            rows, having = (
                m.indices[m.indptr[column] : m.indptr[column + 1]] for m in (asked, stored)
            )
            if len(rows := rows[self.scored[rows]]):
                scores[column] = {
                    "queries": len(rows),
                    "ndcg": float(self.per_query["ndcg"][rows].mean()),
                    "precision": float(np.isin(self.results[rows], having).mean()),
                    "share": len(having) / stored.shape[0],
                }
        return scores

    def whole_gallery_scores(self) -> dict[str, Any]:
        queries, gallery, own = self._queries, self._gallery, self._own_rows
        depths = np.array([1000, 5000, len(gallery.codes)])
        if queries.are_floats:
            labels = queries.labels, gallery.labels
            return self._maps(float_ranking.average_precisions(self._costs, *labels, depths, own))
        totals = np.zeros((len(queries.codes), 8 * queries.widths[0] + 1, 4))
        precisions = np.zeros((len(totals), len(depths)))
        own = np.full(len(totals), -1) if own is None else own
        self._labels.for_each(
            lambda rows, asked, stored: label_overlap.by_distance(
                *(queries.codes[rows], gallery.codes, asked, stored),
                *(totals[rows], precisions[rows], depths, own[rows]),
            )
        )
        each = scores_by_distance(totals, self._discounts, self._ideal)
        scores = {name: self._mean(values) for name, values in each.items()}
        standard = {"standard_tie_aware_map": float(each["tie_aware_map"].mean())}
        return scores | self._maps(precisions) | standard

    def _maps(self, precisions: np.ndarray) -> dict[str, Any]:
        means = zip(("1000", "5000", "all"), precisions.T, strict=True)
        standard = {f"standard_map_{depth}": float(values.mean()) for depth, values in means}
        return {"map_all": self._mean(precisions[:, 2])} | standard

    def _mean(self, values: np.ndarray) -> Any:
        return values[self.scored].mean(axis=0).tolist()

    def _discounted(self, gains: np.ndarray) -> np.ndarray:
        return np.einsum("qk,k->q", gains, self._discounts)  # BLAS threads would cost more.


class _Side(NamedTuple):
    codes: np.ndarray
    labels: Any  # Booleans, dense or sparse.
    sizes: np.ndarray
    widths: tuple[int, int]
    are_floats: bool


def _side(role: str, codes: np.ndarray, labels: Any, are_floats: bool) -> _Side:
    labels = Sparse(labels) if sparse.issparse(labels) else np.asarray(labels)
    if not np.size(codes):
        raise InputError(f"`{role}_codes` is empty, so nothing can be scored.")
    name = f"{role}_codes"
    codes = float_ranking.checked(codes, name) if are_floats else checked(codes, name=name)
    if labels.ndim != 2 or labels.shape[0] != len(codes) or not labels.shape[1]:
        raise InputError(
            f"`{role}_labels` must have shape [{len(codes)}, labels], one row for each code. "
            f"Received: {list(labels.shape)}"
        )
    flags = labels == 1
    sizes = flags.sum(axis=1, dtype=np.int32)
    if sizes.sum() != np.count_nonzero(labels.data if sparse.issparse(labels) else labels):
        raise InputError(f"`{role}_labels` must be multi-hot, with only zeros and ones.")
    widths = codes.shape[1], labels.shape[1]
    return _Side(codes if are_floats else as_words(codes), flags, sizes, widths, are_floats)


def _require_alike(queries: _Side, gallery: _Side) -> None:
    unit = "values a vector" if queries.are_floats else "bytes a code"
    for what, asked, stored in zip(
        (unit, "label columns"), queries.widths, gallery.widths, strict=True
    ):
        if asked != stored:
            raise InputError(
                f"The queries have {asked} {what} and the gallery {stored}. Use one encoder and "
                "one list of labels for both."
            )


# The scores that need a query's photos counted at each Hamming distance.


def scores_by_distance(
    totals: np.ndarray, discounts: np.ndarray, ideal: np.ndarray
) -> dict[str, np.ndarray]:
    """For each query.

    Args:
        totals: As `label_overlap.by_distance` fills them.
        discounts: Those of the top `k` ranks.
        ideal: Each query's best possible discounted gain.
    """
    (photos, hits, common, gains), k = totals.transpose(2, 0, 1), len(discounts)
    within, hits_within = photos.cumsum(axis=1), hits.cumsum(axis=1)
    # Over all orders of a tie, each of its places expects the mean of the tied photos.
    ends, starts = (np.minimum(edge, k).astype(int) for edge in (within, within - photos))
    summed, tied = np.concatenate([[0], discounts.cumsum()]), np.maximum(photos, 1)
    return {
        "tie_aware_ndcg": (gains / tied * (summed[ends] - summed[starts])).sum(axis=1) / ideal,
        "tie_aware_acg": (common / tied * (ends - starts)).sum(axis=1) / k,
        "tie_aware_map": _tie_aware_average_precision(photos, hits),
        "precision_by_radius": hits_within / np.maximum(within, 1),
        "recall_by_radius": hits_within / np.maximum(hits_within[:, -1:], 1),
        "precision_by_recall": _precision_at_recalls(within, hits_within),
    }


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
