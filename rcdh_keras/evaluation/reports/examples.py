"""A few queries' results, kept with a run's scores so that methods can be shown side by side."""

import os
from typing import Any

import numpy as np

from rcdh_keras.data.collection import Collection
from rcdh_keras.evaluation.scores.ranking import Ranking

_QUERIES, _RESULTS, _USUAL_LABELS = 3, 10, 5


def examples(ranking: Ranking, queries: Collection, gallery: Collection) -> list[dict[str, Any]]:
    """The first queries with five labels, or nearest to that. Their results have no say in it."""
    scored = np.flatnonzero(ranking.scored)
    sizes = queries.sparse_labels[scored].sum(axis=1, dtype=np.int64)
    rows = scored[np.argsort(abs(sizes - _USUAL_LABELS), kind="stable")[:_QUERIES]]
    return [
        {
            "query": os.path.abspath(queries.paths[row]),
            "labels": queries.labels_of(row),
            "results": [os.path.abspath(gallery.paths[at]) for at in results],
            "common": ranking.common[row, :_RESULTS].tolist(),
        }
        for row, results in zip(rows.tolist(), ranking.results[rows, :_RESULTS], strict=True)
    ]
