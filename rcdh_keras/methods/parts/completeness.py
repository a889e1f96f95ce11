"""How complete the tags are, and the quick classifier that tells."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.special import expit, logsumexp, softmax

from rcdh_keras.data.labelling.labels import Sparse

Features = Callable[[np.ndarray], np.ndarray]  # From row numbers.
MOST_PHOTOS, _MOST_LANDMARKS, _PHOTOS_A_BATCH = 12_000, 1500, 8192
_RIDGES = (0.03, 0.1, 0.3, 1.0, 3.0)
_SHARES = np.linspace(0.04, 1, 49)
_SPREADS = np.array([0.02, 0.05, 0.1, 0.2, 0.4])  # Of the shares among the labels.
_FEWEST_PHOTOS, FEWEST_TAGS, _MOST_LABELS = 100, 8, 256
# Careful labelling misses some too. Tags count as complete unless they are clearly below this.
_NEARLY_ALL, _LEAST_EVIDENCE = 0.85, 5.0
_BINS, _NEWTON_STEPS, _RIDGE = 40, 30, 0.05


# A quick classifier whose score for a photo never depends on that photo's own tags.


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


# Estimates what share of each label's photos carry its tag. docs/internals.md has the method.


class Completeness(NamedTuple):
    """How complete the tags of a training set are."""

    overall: float = 1.0  # The share of all true labels that are tagged.
    by_label: tuple[float, ...] = ()  # Empty where all labels have the same.
    one_tag: bool = False  # Each photo has one tag, however many labels it shows.
    source: str = "assumed"  # Or "estimated", or "given".

    def shares(self, labels: int) -> np.ndarray:
        return np.array(self.by_label or [self.overall] * labels, np.float32)

    def in_words(self) -> str:
        if self.source == "assumed" and self.overall == 1:
            return "There are too few tags to tell how complete they are. They count as complete."
        if self.overall == 1:
            return f"The tags {'look' if self.source == 'estimated' else 'count as'} complete."
        about = "" if self.source == "given" else "about "
        return f"The tags hold {about}{self.overall:.0%} of the labels that their photos show."


def estimate(features: Features, tags: Sparse) -> Completeness:
    """From how often even the photos that surely show a label lack its tag."""
    if tags.shape[0] < _FEWEST_PHOTOS or tags.nnz < FEWEST_TAGS:
        return Completeness()
    guesses = OutOfFold(features, tags)
    counts = tags[guesses.rows].sum(axis=0, dtype=np.int64)
    usable = np.flatnonzero(np.minimum(counts, len(guesses.rows) - counts) >= FEWEST_TAGS)
    columns = usable[np.argsort(-counts[usable], kind="stable")[:_MOST_LABELS]]
    if not len(columns) or len(guesses.rows) < _FEWEST_PHOTOS:
        return Completeness()
    fits = Curves(guesses.scores(columns), guesses.tags(guesses.rows, columns))
    likelihoods = np.stack([fits.fit(share)[1] for share in _SHARES], axis=1)
    prior, evidence = _likeliest_prior(likelihoods)
    shares = np.full(tags.shape[1], np.exp(prior) @ _SHARES)
    shares[columns] = softmax(likelihoods + prior, axis=1) @ _SHARES
    overall = float(counts.sum() / (counts / shares).sum())
    if overall >= _NEARLY_ALL or evidence < _LEAST_EVIDENCE:
        return Completeness(source="estimated")
    by_label = tuple(shares.round(3).tolist())
    return Completeness(round(overall, 3), by_label, has_one_tag(tags), "estimated")


def has_one_tag(tags: Sparse) -> bool:
    return bool(np.diff(tags.indptr).mean() < 1.02 and np.diff(tags.indptr).min() == 1)


class Curves:
    """For each label, the chance of its tag as `share * sigmoid(slope * score + offset)`.

    Args:
        scores, tags: `[photos, labels]`.
    """

    def __init__(self, scores: np.ndarray, tags: np.ndarray) -> None:
        self._mean, self._spread = scores.mean(axis=0), scores.std(axis=0) + 1e-9
        order = np.argsort(-scores, axis=0)
        # The bins are finest among the surest photos, where the curve levels off.
        edges = np.unique(np.round(np.linspace(0, 1, _BINS + 1) ** 3 * len(scores)).astype(int))
        self._sizes = np.diff(edges)
        sums, self._hits = (
            np.add.reduceat(np.take_along_axis(values, order, 0), edges[:-1], dtype=float).T
            for values in (self._scaled(scores), tags)
        )
        self._inputs = np.stack([sums / self._sizes, np.ones_like(sums)], axis=2)

    def fit(self, share: float | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each label's slope and offset, `[labels, 2]`, and their log-likelihood."""
        inputs, hits, sizes = self._inputs, self._hits, self._sizes
        top = 0.995 * np.reshape(share, (-1, 1))
        rate = np.clip(hits.sum(axis=1, keepdims=True) / sizes.sum() / top, 1e-4, 0.9)
        weights = np.hstack([np.full_like(rate, 0.5), np.log(rate / (1 - rate))])
        for _ in range(_NEWTON_STEPS):
            shown = expit(np.einsum("lbi,li->lb", inputs, weights))
            change = (1 - shown) / (1 - top * shown)
            gradient = np.einsum("lb,lbi->li", (hits - sizes * top * shown) * change, inputs)
            curvature = np.einsum(
                "lb,lbi,lbj->lij", sizes * top * shown * (1 - shown) * change, inputs, inputs
            )
            gradient[:, 0] -= _RIDGE * weights[:, 0]
            step = np.linalg.solve(curvature + _RIDGE * np.eye(2), gradient[..., None])[..., 0]
            weights += np.clip(0.7 * step, -1, 1)
        tagged = np.maximum(top * expit(np.einsum("lbi,li->lb", inputs, weights)), 1e-9)
        return weights, (hits * np.log(tagged) + (sizes - hits) * np.log1p(-tagged)).sum(axis=1)

    def logits(self, scores: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The log-odds that each photo shows each label, given the weights from `fit`."""
        return np.asarray(self._scaled(scores) * weights[:, 0] + weights[:, 1])

    def _scaled(self, scores: np.ndarray) -> np.ndarray:
        # A rare label's scores have a long tail, which would pass for a levelling off.
        return 3 * np.arcsinh((scores - self._mean) / self._spread / 3)


def _likeliest_prior(likelihoods: np.ndarray) -> tuple[np.ndarray, float]:
    """The log of a bell curve over `_SHARES`, and its log-odds against complete tags.

    A label that is hard to learn never levels off, so it takes its share from the others.
    """
    priors = -0.5 * ((_SHARES - _SHARES[:, None, None]) / _SPREADS[:, None]) ** 2
    priors -= logsumexp(priors, axis=2, keepdims=True)
    evidence = logsumexp(likelihoods + priors[:, :, None], axis=3).sum(axis=2)
    best = np.unravel_index(evidence.argmax(), evidence.shape)
    return priors[best], float(evidence.max() - evidence[-1, :3].max())
