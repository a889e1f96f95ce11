"""Finds the queries that are also in the gallery, where each would find itself.

*Own rows* give each query's row in the gallery, or -1.
"""

import collections
import os
from collections.abc import Hashable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import xxhash
from scipy import special

from rcdh_keras.data.collection import Collection
from rcdh_keras.data.labelling.labels import Sparse
from rcdh_keras.errors import InputError

_BY_CHANCE = 1e-6


def own_rows(queries: Iterable[Hashable], gallery: Iterable[Hashable]) -> np.ndarray:
    """By equal keys. Equal queries take their equal gallery rows in turn."""
    places: dict[Hashable, collections.deque[int]] = collections.defaultdict(collections.deque)
    wanted = set(queries := list(queries))
    for row, key in enumerate(gallery):
        if key in wanted:
            places[key].append(row)
    rows = []
    for key in queries:
        rows.append(places[key][0] if places[key] else -1)
        places[key].rotate(-1)
    return np.array(rows, np.int64)


def of_collections(queries: Collection, gallery: Collection) -> np.ndarray:
    """By their vectors, or by their files' content."""
    if queries.vectors is not None and gallery.vectors is not None:
        return own_rows(queries.vectors.stamps(), gallery.vectors.stamps())
    sizes = [list(map(_size, side.paths)) for side in (queries, gallery)]
    shared = set(sizes[0]) & set(sizes[1]) - {0}  # Only these files need to be read.
    asked, stored = (
        (_content(path) if size in shared else path for path, size in zip(*pair, strict=True))
        for pair in zip((queries.paths, gallery.paths), sizes, strict=True)
    )
    return own_rows(asked, stored)


def of_codes(asked: Any, stored: Any, exclude_self: Any) -> np.ndarray | None:
    """For `rk.evaluate`, whose sides hold only `codes` and `labels`."""
    if exclude_self is not None and not isinstance(exclude_self, bool | np.bool_):
        return _given(np.asarray(exclude_self), len(asked.codes), len(stored.codes))
    if exclude_self is not None and not exclude_self:
        return None
    queries, gallery = _keys(asked), _keys(stored)
    if exclude_self is None:
        return _evident(queries, gallery)
    if len(queries) == len(gallery) and not (Sparse(asked.labels) != Sparse(stored.labels)).nnz:
        return np.arange(len(queries))
    if ((rows := own_rows(queries.tolist(), gallery.tolist())) < 0).any():
        raise InputError(
            f"The gallery has no row with the code and the labels of query {rows.argmin()}. Give "
            "`exclude_self` each query's row in the gallery, with -1 for those that have none."
        )
    return rows


def _evident(queries: np.ndarray, gallery: np.ndarray) -> np.ndarray | None:
    """Own rows, if the keys leave no doubt that all queries are in the gallery."""
    if len(queries) > 1 and np.array_equal(queries, gallery):
        return np.arange(len(queries))
    if len(queries) == 1 or not _too_alike(queries, gallery):
        return None
    if (rows := own_rows(queries.tolist(), gallery.tolist())).min() >= 0:
        return rows
    raise InputError(
        "By their codes and labels, some of the queries are also in the gallery, where each would "
        "find itself. Give `exclude_self` each query's row in the gallery, with -1 for those that "
        "have none. If they are to count, give exclude_self=False."
    )


def _given(rows: np.ndarray, queries: int, photos: int) -> np.ndarray:
    whole = rows.shape == (queries,) and rows.dtype.kind in "iu"
    if not whole or rows.min() < -1 or rows.max() >= photos:
        raise InputError(
            f"`exclude_self` must be True, False, or for each of the {queries:,} queries its row "
            f"in the gallery, from -1 (none) to {photos - 1:,}."
        )
    return rows.astype(np.int64)


def _keys(side: Any) -> np.ndarray:
    """A hash of each row's code and labels."""
    words = side.codes.view(f"u{side.codes.itemsize}")
    random = np.random.default_rng(0)
    for_words, for_labels = (
        random.integers(2**63, size=part.shape[1], dtype=np.uint64) * 2 + 1
        for part in (words, side.labels)
    )
    keys = np.einsum("nw,w->n", words, for_words, dtype=np.uint64)
    if isinstance(side.labels, np.ndarray):
        return keys + np.einsum("nl,l->n", side.labels, for_labels, dtype=np.uint64)
    return keys + side.labels.astype(np.uint64) @ for_labels


def _too_alike(queries: np.ndarray, gallery: np.ndarray) -> bool:
    """Different photos can share a code and labels too.

    A new photo has exactly one twin in the gallery about as often as the gallery's own photos do.
    """
    keys, counts = np.unique(gallery, return_counts=True)
    places = np.searchsorted(keys, asked := np.unique(queries)).clip(max=len(keys) - 1)
    twins = int(((keys[places] == asked) & (counts[places] == 1)).sum())
    pairs = (counts == 2).sum()
    chance = min(2 * (pairs + 3 * pairs**0.5 + 1) / len(gallery), 1)  # With room for its noise.
    return bool(twins and special.bdtrc(twins - 1, len(queries), chance) < _BY_CHANCE)


def _size(path: str) -> int:
    try:
        return os.path.getsize(path)
    except (OSError, ValueError):
        return 0


def _content(path: str) -> str:
    try:
        return xxhash.xxh3_128_hexdigest(Path(path).read_bytes())
    except OSError:  # It has gone since it was encoded.
        return path
