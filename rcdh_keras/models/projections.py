"""Closed-form hashing: each fit gives the matrix that centred features are multiplied by.

References: Charikar, "Similarity Estimation Techniques from Rounding Algorithms", 2002 (LSH);
Gong, Lazebnik, Gordo and Perronnin, "Iterative Quantization", 2013 (the others).
"""

import numpy as np

from rcdh_keras.errors import InputError

_ITQ_ROUNDS = 50
_LOOK_WHITENING = 0.4
_CCA_RIDGE = 1e-2  # As a share of the mean variance.


def fit_projection(
    name: str, features: np.ndarray, labels: np.ndarray, bits: int, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """The kernel and bias of the linear layer whose signs are the codes."""
    random = np.random.default_rng(seed)
    mean = features.mean(axis=0)
    centred = features - mean
    if name == "lsh":
        kernel = random.standard_normal((features.shape[1], bits))
    elif bits > features.shape[1]:
        raise InputError(
            f"{name} gives at most one bit a feature: {features.shape[1]}, not {bits}."
        )
    elif name == "cca-itq":
        kernel = _canonical_directions(centred, labels - labels.mean(axis=0), bits)
    else:
        kernel = np.linalg.eigh(centred.T @ centred)[1][:, : -bits - 1 : -1]
    if name.endswith("itq"):
        kernel = kernel @ _itq_rotation(centred @ kernel, random)
    return kernel, -mean @ kernel


def fit_look_projection(features: np.ndarray, bits: int, seed: int) -> list[np.ndarray]:
    """The mean and the kernel of a look code: PCA-ITQ, with the axes nearly whitened.

    Whitening lets small details count, which tell a photo's copy from its neighbours.
    """
    random, mean = np.random.default_rng(seed), features.mean(axis=0)
    centred = features - mean
    # A random range finder, since the whole covariance of wide features is slow to solve.
    basis = random.standard_normal((features.shape[1], 2 * bits), np.float32)
    for _ in range(3):
        basis = np.linalg.qr(centred.T @ (centred @ basis))[0]
    _, spreads, axes = np.linalg.svd(centred @ basis, full_matrices=False)
    if not spreads[0] > 1e-5 * np.linalg.norm(features):
        raise InputError("A look code needs at least two photos that differ. Give more photos.")
    kept = np.flatnonzero(spreads[:bits] > 1e-3 * spreads[0])
    kernel = basis @ axes[kept].T / spreads[kept] ** (2 * _LOOK_WHITENING)
    kernel = np.pad(kernel, ((0, 0), (0, bits - len(kept))))
    kernel = kernel @ _itq_rotation(centred @ kernel, random)
    return [mean, kernel / (centred @ kernel).std()]


def _canonical_directions(x: np.ndarray, y: np.ndarray, bits: int) -> np.ndarray:
    """Each scaled by its correlation; past the number of labels, they are zero."""
    whiten_x, whiten_y = _whitening(x), _whitening(y)
    directions, correlations, _ = np.linalg.svd(
        whiten_x @ (x.T @ y) @ whiten_y, full_matrices=False
    )
    kernel = (whiten_x @ directions * correlations)[:, :bits]
    return np.pad(kernel, ((0, 0), (0, bits - kernel.shape[1])))


def _whitening(x: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh((x.T @ x).astype(np.float64))
    return vectors / np.sqrt(values.clip(0) + _CCA_RIDGE * values.mean() + 1e-12) @ vectors.T


def _itq_rotation(projected: np.ndarray, random: np.random.Generator) -> np.ndarray:
    rotation = np.linalg.qr(random.standard_normal((projected.shape[1],) * 2))[0]
    for _ in range(_ITQ_ROUNDS):
        left, _, right = np.linalg.svd(projected.T @ np.where(projected @ rotation > 0, 1.0, -1.0))
        rotation = left @ right
    return rotation
