"""The scores that need a query's photos counted at each Hamming distance."""

import numpy as np
from scipy import special

RECALLS = np.array([0.01, 0.02, *np.arange(1, 21) / 20])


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
