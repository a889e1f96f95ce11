"""How relevant two photos are expected to be, from the probabilities of their labels."""

import numpy as np

RELEVANCES = ("overlap", "jaccard", "any")

# Polynomials in `x = p * p'`, as power -> coefficient, so that a sum over labels is a few matrix
# products. The first is log(1 + x) to 1e-4. The second is -log(1 - x), which it keeps finite at 1.
_LOG_ONE_PLUS = {1: 0.99745, 2: -0.47128, 3: 0.22568, 4: -0.05870}
_MINUS_LOG_ONE_MINUS = {1: 1.0, 2: 0.5, 3: 0.6, 12: 5.0}
_JACCARD_SCALE = 4  # The same labels gain as much over none as six common ones do.


def log_gains(relevance: str, queries: np.ndarray, stored: np.ndarray) -> np.ndarray:
    """Scores `[q, labels]` and `[n, labels]` -> float32 `[q, n]`; higher is more relevant.

    Known labels are scores of 0 and 1. Labels are taken to be independent.

    Args:
        relevance: `"overlap"` gives the log of the expected `2^common`, `"jaccard"` a multiple of
            the expected common labels over about the expected union, and `"any"` the log of the
            chance of a common label.
    """
    queries, stored = np.asarray(queries, np.float32), np.asarray(stored, np.float32)
    if relevance == "overlap":
        return _summed(_LOG_ONE_PLUS, queries, stored)
    if relevance == "any":
        return np.log(1e-6 - np.expm1(-_summed(_MINUS_LOG_ONE_MINUS, queries, stored)))
    common = queries @ stored.T
    # An unsure label counts less against a stored photo, or unsure photos would seldom be found.
    either = queries.sum(axis=1)[:, None] + (stored * np.sqrt(stored)).sum(axis=1) - common
    return _JACCARD_SCALE * common / np.maximum(either, 1)


def _summed(polynomial: dict[int, float], queries: np.ndarray, stored: np.ndarray) -> np.ndarray:
    left = [coefficient * _power(queries, power) for power, coefficient in polynomial.items()]
    return np.hstack(left) @ np.hstack([_power(stored, power) for power in polynomial]).T


def _power(scores: np.ndarray, power: int) -> np.ndarray:
    """Zero where it would be tiny, since subnormal numbers slow a matrix product tenfold."""
    return (scores * (scores > 1e-12 ** (1 / power))) ** power
