"""Scores any labels: as an encoder has learnt them, or else by their names."""

import collections
from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np
import scipy  # Loads `special` on first use, which spares each start a tenth of a second.

from rcdh_keras.backbones.name_scores import NameScores
from rcdh_keras.data.batches import Arrays
from rcdh_keras.data.labelling.names import folded


class StoredOutputs(Protocol):
    """What an index has kept of its photos' outputs."""

    def label_odds(self, column: int) -> np.ndarray: ...

    def cosines(self, vector: np.ndarray) -> np.ndarray: ...


class LabelScorer:
    """Scores `names`. Those that are neither `learnt` nor readable are `unjudged`, and score 0.

    Args:
        learnt: The names of the encoder's columns. A label that was merged has several.

    Attributes:
        columns: For each name that is learnt, its columns.
        directions: For each name that is read, the vector that raises its log-odds.
    """

    def __init__(
        self,
        names: Sequence[str],
        learnt: Sequence[str],
        name_scores: Callable[[Sequence[str]], NameScores] | None,
    ) -> None:
        exact, alike = collections.defaultdict(list), collections.defaultdict(list)
        for column, name in enumerate(learnt):
            exact[name].append(column)
            alike[folded(name)].append(column)
        self._names = names
        self.columns = {n: own for n in names if (own := exact.get(n) or alike.get(folded(n)))}
        self.directions: dict[str, np.ndarray] = {}
        if (others := [name for name in names if name not in self.columns]) and name_scores:
            scores = name_scores(others)
            rows = zip(others, scores.kernel.T, scores.is_named, strict=True)
            self.directions = {name: vector for name, vector, is_named in rows if is_named}
            self._kernel, self._bias = scores.kernel[:, scores.is_named], scores.bias
        self.unjudged = [name for name in others if name not in self.directions]

    def __call__(self, outputs: Arrays) -> np.ndarray:
        """Probabilities, `[photos, names]`."""
        found = np.zeros((len(outputs["query_code"]), len(self._names)), np.float32)
        if learnt := [self.columns[name] for name in self._names if name in self.columns]:
            starts = np.cumsum([0, *map(len, learnt[:-1])])
            scores = outputs["label_scores"][:, np.concatenate(learnt)]
            is_learnt = [name in self.columns for name in self._names]
            found[:, is_learnt] = np.maximum.reduceat(scores, starts, axis=1)
        if self.directions:
            odds = outputs["image_vector"] @ self._kernel + self._bias
            found[:, [name in self.directions for name in self._names]] = scipy.special.expit(odds)
        return found

    def odds(self, name: str, stored: StoredOutputs) -> np.ndarray:
        """The log-odds of one label that it can judge, for all photos of an index."""
        if name in self.columns:
            return np.maximum.reduce(list(map(stored.label_odds, self.columns[name])))
        return stored.cosines(self.directions[name]) + self._bias
