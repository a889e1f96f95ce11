"""Corrects the chance of a photo's tag by its other tags: a puppy is seldom without a dog."""

import numpy as np
from scipy.special import expit, logit

_RIDGE, _NEWTON_STEPS = 3.0, 6


class TagContext:
    """A logistic regression for one label.

    Args:
        chances: Of its tag, from each photo's features alone.
        others: The photos' other tags, multi-hot.
        tagged: Whether each has this one.
    """

    def __init__(self, chances: np.ndarray, others: np.ndarray, tagged: np.ndarray) -> None:
        start, inputs = _inputs(chances, others)
        self._weights, ridge = np.zeros(inputs.shape[1]), _RIDGE * np.eye(inputs.shape[1])
        for _ in range(_NEWTON_STEPS):
            fitted = expit(start + inputs @ self._weights)
            self._inverse = np.linalg.inv(inputs.T * (fitted * (1 - fitted)) @ inputs + ridge)
            gradient = inputs.T @ (tagged - fitted) - _RIDGE * self._weights
            self._weights += np.clip(self._inverse @ gradient, -1, 1)

    def chances(
        self, chances: np.ndarray, others: np.ndarray, fitted_to: np.ndarray | None
    ) -> np.ndarray:
        """For the photos that it was `fitted_to`, as if each had been left out."""
        start, inputs = _inputs(chances, others)
        logits = start + inputs @ self._weights
        if fitted_to is not None:
            fitted, reach = expit(logits), (inputs @ self._inverse * inputs).sum(axis=1)
            leverage = np.minimum(reach * fitted * (1 - fitted), 0.9)
            logits -= reach * (fitted_to - fitted) / (1 - leverage)
        return np.asarray(expit(logits))


def _inputs(chances: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    start = logit(np.clip(chances, 1e-9, 1 - 1e-6))
    return start, np.column_stack([np.ones(len(start)), start / 3, others])
