"""What the methods do to features before they project them."""

from collections.abc import Callable

import numpy as np

FeatureMap = Callable[[np.ndarray], np.ndarray]


def squared_distances(x: np.ndarray, anchors: np.ndarray) -> np.ndarray:
    return ((x**2).sum(axis=1)[:, None] + (anchors**2).sum(axis=1) - 2 * x @ anchors.T).clip(0)


def unit_length(x: np.ndarray) -> np.ndarray:
    return x / np.maximum(np.linalg.norm(x, axis=1, keepdims=True), 1e-12)


def whitening(x: np.ndarray, width: int) -> FeatureMap:
    """To at most `width` principal axes of `x`, each with a mean of zero and a variance of one."""
    mean = x.mean(axis=0)
    centred = (x - mean).astype(np.float64)
    variances, axes = np.linalg.eigh(centred.T @ centred / len(x))
    kept = np.flatnonzero(variances >= 1e-9 * variances[-1])[-width:]
    kernel = (axes[:, kept] / np.sqrt(variances[kept] + 1e-30)).astype(np.float32)
    return lambda rows: (rows - mean) @ kernel
