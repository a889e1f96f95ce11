"""`rk.evaluate`."""

from typing import Any

from rcdh_keras.data.labelling.labels import classes_of
from rcdh_keras.evaluation.scores.ranking import Ranking


def evaluate(
    query_codes: Any,
    gallery_codes: Any,
    query_labels: Any,
    gallery_labels: Any,
    k: int = 100,
    whole_gallery: bool = False,
    *,
    recall: bool = False,
    by_label: bool = False,
    exclude_self: Any = None,
) -> dict[str, Any]:
    """Rank the gallery for each query, and score the top `k`.

    Args:
        query_codes: Packed, uint8 `[n, bytes]`, which rank by Hamming distance. Or float
            embeddings `[n, width]`, which rank by cosine; that shows what hashing costs.
        gallery_codes: Likewise.
        query_labels: Multi-hot `[n, labels]`, dense or SciPy sparse; or class numbers `[n]`.
        gallery_labels: Likewise.
        k: A smaller gallery is scored whole; `"k"` in the result says what was used.
        whole_gallery: Add the slower metrics that look at every photo: `"tie_aware_ndcg"`,
            `"tie_aware_acg"`, `"map_all"`, `"tie_aware_map"`, `"precision_by_radius"`,
            `"recall_by_radius"` and `"precision_by_recall"` (at a recall of 0.01, 0.02, 0.05, 0.1,
            0.15, ..., 1). Also the mAPs in which a query without a hit is zero:
            `"standard_map_1000"`, `"standard_map_5000"`, `"standard_map_all"` and
            `"standard_tie_aware_map"`. Floats get only the mAPs that are not tie-aware.
        recall: Add `"recall"`: the share of the photos with a common label that are in the top `k`.
        by_label: Add `"by_label"`. For each column or class number, it has the count of `"queries"`
            with that label, their `"ndcg"`, the share of their results that have it
            (`"precision"`), and the `"share"` of the gallery that has it.
        exclude_self: For queries that are also in the gallery. True leaves each one's own row out
            of its search, and needs all to be there. Or give each one's row, with -1 for none.
            False counts them. By default they are left out if codes and labels show that all
            queries are there, and it is refused if they show that only some are.

    Returns:
        `"ndcg"`, `"acg"`, `"map"` (divided by the hits in the top `k`), `"jaccard"`, `"coverage"`
        (the share of the gallery that is in some top `k`), `"k"`, `"queries"` and `"left_out"`.

    Examples:
        >>> codes = [[0], [1], [254], [255]]
        >>> evaluate(codes, codes, [0, 0, 1, 1], [0, 0, 1, 1], k=1, exclude_self=True)["ndcg"]
        1.0
    """
    ranking = Ranking(query_codes, gallery_codes, query_labels, gallery_labels, k, exclude_self)
    scores = ranking.scores() | (ranking.whole_gallery_scores() if whole_gallery else {})
    if recall:
        scores["recall"] = ranking.recall()
    if by_label:
        classes = classes_of(query_labels, gallery_labels)
        each = ranking.by_label().items()
        scores["by_label"] = {classes[at] if classes else at: values for at, values in each}
    return scores
