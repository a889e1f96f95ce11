"""Ranks and scores photos that have been encoded."""

from typing import Any

import numpy as np

from rcdh_keras.codes import Encoded
from rcdh_keras.evaluation.scores.ranking import Ranking


def rank(
    queries: Encoded, gallery: Encoded, k: int = 100, own_rows: np.ndarray | None = None
) -> Ranking:
    """Search the gallery's stored codes with the queries' query codes, without `own_rows`."""
    return Ranking(
        queries.query_code,
        gallery.code,
        queries.photos.sparse_labels,
        gallery.photos.sparse_labels,
        k,
        False if own_rows is None else own_rows,
    )


def all_scores(ranking: Ranking) -> dict[str, Any]:
    return ranking.scores() | ranking.whole_gallery_scores()
