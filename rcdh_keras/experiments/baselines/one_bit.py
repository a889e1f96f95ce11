"""Finds the linear bit that best follows a matrix of pairs."""

from typing import Any

import numpy as np
import scipy

from rcdh_keras.experiments.baselines.baseline import signs


def best_bit(x: np.ndarray, pairs: Any, steps: int) -> np.ndarray:
    """The `w` for which `h = sign(x w)` makes `h' pairs h` large. `x` is whitened.

    Without the sign, that is an eigenvector. L-BFGS goes on from there with `tanh(x w / 2)` for the
    sign, and whichever of the two has the better bit is returned.
    """
    last = x.shape[1] - 1
    spectral = scipy.linalg.eigh(x.T @ (pairs @ x), subset_by_index=(last, last))[1][:, 0]
    scale = max(float(abs(pairs).sum()), 1e-12)

    def cost(w: np.ndarray) -> tuple[float, np.ndarray]:
        h = np.tanh(x @ w.astype(np.float32) / 2)
        pull = (pairs @ h / scale).astype(np.float32)
        return -float(h @ pull), -(pull * (1 - h**2) @ x).astype(np.float64)

    def agreement(w: np.ndarray) -> float:
        return float(signs(x @ w) @ (pairs @ signs(x @ w)))

    smooth = scipy.optimize.minimize(
        cost, spectral, jac=True, method="L-BFGS-B", options={"maxiter": steps}
    ).x
    return max(spectral, smooth.astype(np.float32), key=agreement)
