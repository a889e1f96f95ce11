"""A quick classifier whose score for a photo never depends on that photo's own tags."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import linalg

from rcdh_keras.data.labelling.labels import Sparse

Features = Callable[[np.ndarray], np.ndarray]  # From row numbers.
MOST_PHOTOS, _MOST_LANDMARKS, _PHOTOS_A_BATCH = 12_000, 1500, 8192
_RIDGES = (0.03, 0.1, 0.3, 1.0, 3.0)


class OutOfFold:
    """Kernel ridge regression on the tags, for which leaving each photo out has a closed form.

    It is fitted to at most 12,000 photos, and uses no global random state.

    Args:
        tags: Multi-hot `[photos, labels]`.
    """

    def __init__(self, features: Features, tags: Sparse, seed: int = 0) -> None:
        self._features, self._tags = features, tags.tocsc()
        random = np.random.default_rng(seed)
        rows = np.sort(random.permutation(tags.shape[0])[:MOST_PHOTOS])
        sample = features(rows)
        # A photo's copy would give its tags away.
        distinct = sorted({vector.tobytes(): at for at, vector in enumerate(sample)}.values())
        self.rows, sample = rows[distinct], sample[distinct]
        self._mean, self._spread = sample.mean(axis=0), sample.std(axis=0) + 1e-6
        self._landmarks = self._unit(sample[random.permutation(len(sample))[:_MOST_LANDMARKS]])
        values, axes = linalg.eigh(_kernel(self._landmarks, self._landmarks), driver="evd")
        kept = values > 1e-5 * values[-1]
        whitening = axes[:, kept] / np.sqrt(values[kept])
        mapped = _kernel(self._unit(sample), self._landmarks) @ whitening
        self._variances, axes = linalg.eigh(mapped.T @ mapped, driver="evd")
        self._projection, self._mapped = whitening @ axes, mapped @ axes
        usual = np.argsort(-np.diff(self._tags.indptr), kind="stable")[:64]
        self._ridge = min(_RIDGES, key=lambda ridge: self._error(usual, ridge))

    def scores(self, columns: np.ndarray) -> np.ndarray:
        """`[len(rows), len(columns)]`, higher where the tag is likelier."""
        return self._fit(columns, self._ridge)[0]

    def all_scores(self, columns: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Rows and their scores, in batches: first `rows`, then all other photos."""
        scores, weights, mean = self._fit(columns, self._ridge)
        yield self.rows, scores
        others = np.setdiff1d(np.arange(self._tags.shape[0]), self.rows)
        for start in range(0, len(others), _PHOTOS_A_BATCH):
            rows = others[start : start + _PHOTOS_A_BATCH]
            likeness = _kernel(self._unit(self._features(rows)), self._landmarks)
            yield rows, likeness @ (self._projection @ weights) + mean

    def tags(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self._tags[:, columns].tocsr()[rows].toarray().astype(np.float32)

    def _fit(self, columns: np.ndarray, ridge: float) -> tuple[np.ndarray, ...]:
        tags, shrinkage = self.tags(self.rows, columns), 1 / (self._variances + ridge)
        mean = tags.mean(axis=0)
        weights = shrinkage[:, None] * (self._mapped.T @ (tags - mean))
        leverage = np.minimum(np.square(self._mapped) @ shrinkage, 0.999)[:, None]
        return tags - (tags - mean - self._mapped @ weights) / (1 - leverage), weights, mean

    def _error(self, columns: np.ndarray, ridge: float) -> float:
        return float(np.square(self._fit(columns, ridge)[0] - self.tags(self.rows, columns)).sum())

    def _unit(self, features: np.ndarray) -> np.ndarray:
        standard = ((features - self._mean) / self._spread).astype(np.float32)
        return standard / (np.linalg.norm(standard, axis=1, keepdims=True) + 1e-6)


def _kernel(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.exp(first @ second.T - 1)
