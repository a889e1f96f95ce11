"""What the pairwise and triplet methods are told about labels."""

import numpy as np

from rcdh_keras.data.labelling.labels import Sparse

_ROWS_AT_ONCE = 512


def similarity(labels: Sparse, count: int, random: np.random.Generator) -> np.ndarray:
    """Symmetric `[n, n]`: 1 for the pairs that `near_and_far` calls near, -1 for far, else 0."""
    near, far = near_and_far(labels, count, random)
    return np.sign((pair_matrix(near, 1) - pair_matrix(far, 1)).toarray()).astype(np.float32)


def near_and_far(
    labels: Sparse, count: int, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """For each photo, `count` others with the most labels in common, and `count` with the fewest.

    Ties are drawn at random. A small set gives fewer, so that the two lists do not overlap.
    """
    total = labels.shape[0]
    count = max(min(count, (total - 1) // 4), 1)
    near, far = np.empty((2, total, count), np.intp)
    for start in range(0, total, _ROWS_AT_ONCE):
        rows = np.arange(start, min(start + _ROWS_AT_ONCE, total))
        common = (labels[rows] @ labels.T).toarray() + random.random((len(rows), total))
        common[rows - start, rows] = np.nan  # Sorts last in both directions.
        near[rows] = np.argpartition(-common, count - 1)[:, :count]
        far[rows] = np.argpartition(common, count - 1)[:, :count]
    return near, far


def pair_matrix(others: np.ndarray, values: np.ndarray | float) -> Sparse:
    """Symmetric `[n, n]`, the sum of the `values` of each photo's pairs with its `others`."""
    rows = np.arange(len(others)).repeat(others.shape[1])
    entries = np.broadcast_to(values, others.shape).ravel()
    matrix = Sparse((entries, (rows, others.ravel())), shape=(len(others),) * 2)
    return matrix + matrix.T
