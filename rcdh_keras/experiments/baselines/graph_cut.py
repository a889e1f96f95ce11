"""Lowers `z' A z` over signs `z`, exactly within blocks where no entry of `A` is positive."""

import numpy as np
import scipy

from rcdh_keras.data.labelling.labels import Sparse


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
