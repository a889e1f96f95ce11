"""Rankings by floats in place of codes, which show what hashing costs. Ties rank by position."""

from collections.abc import Callable
from typing import Any

import numpy as np

from rcdh_keras.data.labelling.labels import Sparse
from rcdh_keras.errors import InputError
from rcdh_keras.search.scans import scan

_QUERIES_A_BATCH, _PHOTOS_A_BATCH, _VALUES_A_BATCH = 1024, 8192, 2**24
Costs = Callable[[slice, slice], np.ndarray]  # Of some queries and some photos; lower is nearer.


def are_embeddings(*sides: np.ndarray) -> bool:
    """Not packed bytes or bits that were cast to floats, which the cosine would rank wrongly."""
    floats = [values.dtype.kind == "f" or values.dtype.name == "bfloat16" for values in sides]
    if not any(floats) or not all(values.size for values in sides):
        return False
    if all(
        values.min() >= 0 and values.max() <= 255 and not (values % 1).any() for values in sides
    ):
        return False
    if not all(floats):
        raise InputError(
            "One side has floats and the other packed bytes. Give both as floats, or pack both "
            "with numpy.packbits(u > 0, axis=1)."
        )
    return True


def checked(values: np.ndarray, name: str) -> np.ndarray:
    values = np.atleast_2d(values).astype(np.float32, copy=False)
    if values.ndim != 2 or not np.isfinite(values).all():
        raise InputError(f"`{name}` must be finite floats [n, width]. Received: {values.shape}")
    return values


def by_cosine(queries: np.ndarray, gallery: np.ndarray) -> Costs:
    # Dividing afterwards keeps the ties among vectors of -1 and 1 exact.
    lengths = np.sqrt(np.einsum("nw,nw->n", gallery, gallery))
    lengths[lengths == 0] = 1
    return lambda asked, stored: queries[asked] @ gallery[stored].T / -lengths[stored]


def nearest(costs: Costs, queries: int, gallery: tuple[int, ...], k: int) -> np.ndarray:
    """`[queries, k]`: rows of a gallery of this shape."""
    results, step = [], max(min(_PHOTOS_A_BATCH, _VALUES_A_BATCH // gallery[1]), 1)
    for first in range(0, queries, _QUERIES_A_BATCH):
        best: list[scan.Found] = []
        for start in range(0, gallery[0], step):
            values = costs(slice(first, first + _QUERIES_A_BATCH), slice(start, start + step))
            rows = _lowest(values, min(k, values.shape[1]))
            best = [scan.merge([*best, (np.take_along_axis(values, rows, 1), rows + start)], k)]
        results.append(best[0][1])
    return np.concatenate(results)


def average_precisions(
    costs: Costs, asked: Any, stored: Any, depths: np.ndarray, own_rows: np.ndarray | None
) -> np.ndarray:
    """`[queries, depths]`, each over its own hits. `asked` and `stored` are the labels."""
    asked, columns = Sparse(asked), Sparse(stored).T.tocsr()
    precisions, step = [], max(_VALUES_A_BATCH // stored.shape[0], 1)
    for first in range(0, asked.shape[0], step):
        rows = slice(first, first + step)
        relevant = (asked[rows] @ columns).toarray()
        for at, order in enumerate(costs(rows, slice(None)).argsort(axis=1, kind="stable")):
            order = order if own_rows is None else order[order != own_rows[first + at]]
            ranks = np.flatnonzero(relevant[at, order]) + 1
            sums = np.append(0, np.cumsum(np.arange(1, len(ranks) + 1) / ranks))
            hits = np.searchsorted(ranks, depths, "right")
            precisions.append(sums[hits] / np.maximum(hits, 1))
    return np.array(precisions)


def _lowest(values: np.ndarray, k: int) -> np.ndarray:
    """The first `k` of a stable argsort of each row, without sorting all."""
    limits = np.partition(values, k - 1, axis=1)[:, k - 1]
    candidates = (np.flatnonzero(row <= limit) for row, limit in zip(values, limits, strict=True))
    return np.array(
        [at[row[at].argsort(kind="stable")[:k]] for row, at in zip(values, candidates, strict=True)]
    )
