"""Photos together with their codes."""

import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rcdh_keras import storage
from rcdh_keras.data.collection import Collection
from rcdh_keras.evaluation.metrics import Ranking


class Encoded(NamedTuple):
    photos: Collection  # Those that could be read, one for each row of the codes.
    code: np.ndarray
    query_code: np.ndarray

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write an .npz file with the arrays `ids`, `code` and `query_code`."""
        with storage.replacing(Path(path)) as partial, partial.open("wb") as file:
            np.savez(file, ids=self.photos.ids, code=self.code, query_code=self.query_code)


def rank(queries: Encoded, gallery: Encoded, k: int = 100) -> Ranking:
    """Search the gallery's stored codes with the queries' query codes."""
    return Ranking(
        queries.query_code, gallery.code, queries.photos.labels, gallery.photos.labels, k
    )


def all_scores(ranking: Ranking) -> dict[str, Any]:
    return ranking.scores() | ranking.whole_gallery_scores()
