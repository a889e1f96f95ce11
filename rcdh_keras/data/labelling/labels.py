"""Labels in arrays: multi-hot, sparse, or one class number a photo."""

from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from rcdh_keras.errors import InputError

Sparse: TypeAlias = sparse.csr_array
# Up to here a dense row takes little more room than a sparse one.
FEW_LABELS = 256


def from_pairs(rows: Any, columns: Any, shape: tuple[int, int]) -> Sparse:
    """uint8, with a one for each pair however often it is given."""
    places = np.asarray(rows, np.int32), np.asarray(columns, np.int32)
    return Sparse((np.ones(len(places[0]), bool), places), shape).astype(np.uint8)


def dense(matrix: Any) -> np.ndarray:
    return matrix.toarray() if sparse.issparse(matrix) else np.asarray(matrix)


def multi_hot(*parts: Any, width: int | None = None) -> list[np.ndarray]:
    """The parts over the same columns, if all hold class numbers; else as they are.

    One column of zeros and ones is one label, unless `width` says that there are more.
    """
    if any(map(sparse.issparse, parts)):
        return list(parts)
    arrays = [np.asarray(part) for part in parts]
    if not all(array.size and array.ndim and array.shape[1:] in ((), (1,)) for array in arrays):
        return arrays
    numbers = np.concatenate([array.ravel() for array in arrays])
    if numbers.dtype.kind not in "biuf":
        raise InputError(f"Labels must be numbers, and these are {numbers.dtype}.")
    if width == 1 or (width is None and arrays[0].ndim == 2 and numbers.max() <= 1):
        return [array.reshape(-1, 1) for array in arrays]
    classes = np.unique(numbers) if width is None else np.arange(width)
    if len(wrong := numbers[~np.isin(numbers, classes) | (numbers < 0) | (numbers % 1 != 0)]):
        raise InputError(class_fault(wrong[0], width))
    return [(array.reshape(-1, 1) == classes).view(np.uint8) for array in arrays]


def classes_of(*parts: Any) -> list[int]:
    """The class number of each column that `multi_hot` makes of them; none if it makes none."""
    if any(sparse.issparse(part) or np.shape(part)[1:] not in ((), (1,)) for part in parts):
        return []
    numbers = np.unique(np.concatenate(parts, axis=None))
    return [] if np.ndim(parts[0]) == 2 and numbers.max() <= 1 else numbers.astype(int).tolist()


def class_fault(number: float, width: int | None) -> str:
    bounds = "at least 0" if width is None else f"from 0 to {width - 1}, as `num_labels` says"
    return (
        f"Class numbers must be whole and {bounds}. Received: {number:g}. For several labels a "
        "photo, or none, give multi-hot labels."
    )
