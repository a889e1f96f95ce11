"""Scores any labels from an encoder's outputs: as it has learnt them, or else by their names."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy  # Loads `special` on first use, which spares each start a tenth of a second.

from rcdh_keras.data.batches import Arrays
from rcdh_keras.data.labelling.names import folded
from rcdh_keras.models.name_scores import NameScores


class LabelScorer:
    """Scores `names`. Those that are neither `learnt` nor readable are `unjudged`, and score 0."""

    def __init__(
        self,
        names: Sequence[str],
        learnt: Sequence[str],
        name_scores: Callable[[Sequence[str]], NameScores] | None,
    ) -> None:
        columns = {folded(name): at for at, name in enumerate(learnt)}
        columns |= {name: at for at, name in enumerate(learnt)}
        self._columns = np.array([columns.get(n, columns.get(folded(n), -1)) for n in names], int)
        others = [names[at] for at in np.flatnonzero(self._columns < 0).tolist()]
        self._by_name = name_scores(others) if others and name_scores else None
        if self._by_name:
            others = [others[at] for at in np.flatnonzero(~self._by_name.is_named)]
        self.unjudged = others

    def __call__(self, outputs: Arrays) -> np.ndarray:
        found = np.zeros((len(outputs["query_code"]), len(self._columns)), np.float32)
        if (is_learnt := self._columns >= 0).any():
            found[:, is_learnt] = outputs["label_scores"][:, self._columns[is_learnt]]
        if self._by_name:
            odds = self._by_name.odds(outputs["image_vector"])
            found[:, ~is_learnt] = scipy.special.expit(odds) * self._by_name.is_named
        return found
