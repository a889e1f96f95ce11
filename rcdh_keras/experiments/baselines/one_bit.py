"""Finds the linear bit that best follows a matrix of pairs."""

from typing import Any

import numpy as np
import scipy

from rcdh_keras.data.labelling.labels import Sparse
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


# Lowers `z' A z` over signs `z`, exactly within blocks where no entry of `A` is positive.


def blocks_apart(apart: Sparse, random: np.random.Generator) -> list[np.ndarray]:
    """A greedy partition of the rows, such that no block holds a pair with an entry in `apart`."""
    block = np.full(apart.shape[0], -1)
    for row in random.permutation(len(block)):
        taken = block[apart.indices[apart.indptr[row] : apart.indptr[row + 1]]]
        block[row] = np.setdiff1d(np.arange(len(taken) + 1), taken)[0]
    return [np.flatnonzero(block == number) for number in range(block.max() + 1)]


def cut_block(a: Sparse, z: np.ndarray, block: np.ndarray) -> np.ndarray:
    """The best signs for `block` while the rest of `z` stays. `a` is symmetric and whole."""
    rows, rest = a[block], z.copy()
    rest[block] = 0
    # Up to a constant and a factor: +1 costs `field`, and unequal signs cost `-a`.
    field = (rows @ rest)[:, None]
    source, sink = len(block), len(block) + 1
    corner = Sparse((1, 1))
    capacity = scipy.sparse.block_array(
        [
            [-rows[:, block], None, Sparse(field.clip(0))],
            [Sparse((-field).clip(0).T), corner, None],
            [None, None, corner],
        ],
        format="csr",
        dtype=np.int32,
    )
    spare = capacity - scipy.sparse.csgraph.maximum_flow(capacity, source, sink).flow
    reached = scipy.sparse.csgraph.breadth_first_order(spare > 0, source, return_predecessors=False)
    return np.where(np.isin(np.arange(len(block)), reached), 1, -1)
