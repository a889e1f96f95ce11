"""Embeddings that were made elsewhere, and stand in for photos."""

import copy
import os
from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np
import xxhash

from rcdh_keras.data.paths import photo_id
from rcdh_keras.errors import InputError

_ROWS_A_CHUNK = 2048
_MARGIN_OF_MOST, _MARGIN_OF_ANY = 1.5, 4
_SAVE_IDS = "Save the ids too: numpy.savez(FILE, ids=ids, vectors=vectors)."


class Vectors:
    """Some rows of a matrix, which may be memory-mapped. Calling it with rows gives float32.

    Args:
        array: Numbers, `[n, width]`.
        ids: One for each row of `array`. Without them, its rows are matched to photos by order.
        file: Where it was read from.
    """

    def __init__(self, array: Any, ids: Sequence[Any] | None = None, file: str = "") -> None:
        self.file, self.name = file, file or "`vectors`"
        self.array = as_matrix(array, self.name)
        if ids is not None and len(ids) != len(self.array):
            raise InputError(f"{self.name} has {len(ids):,} ids and {len(self.array):,} vectors.")
        self.ids = None if ids is None else [photo_id(str(id)) for id in ids]
        self.by_order = ids is None
        self.rows = np.arange(len(self.array))

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def width(self) -> int:
        return int(self.array.shape[1])

    def __call__(self, rows: Any) -> np.ndarray:
        with np.errstate(over="ignore"):  # Such values are refused by name.
            return np.ascontiguousarray(self.array[self.rows[rows]], np.float32)

    def subset(self, rows: Any) -> Self:
        part = copy.copy(self)
        part.rows = self.rows[rows]
        return part

    def chunks(self) -> Iterator[tuple[range, np.ndarray]]:
        for start in range(0, len(self), _ROWS_A_CHUNK):
            rows = slice(start, start + _ROWS_A_CHUNK)
            yield range(len(self))[rows], self(rows)

    def stamps(self) -> Iterator[str]:
        """For each vector, text that changes when it does."""
        return (xxhash.xxh3_64_hexdigest(row.data) for _, chunk in self.chunks() for row in chunk)

    def named(self, ids: Sequence[str]) -> Self:
        """With ids: its own, or else these, in order."""
        if self.ids is not None:
            return self
        if len(ids) != len(self.array):
            raise InputError(
                f"{self.name} has {len(self.array):,} vectors and no ids, and there are "
                f"{len(ids):,} photos, so they cannot be matched by order. {_SAVE_IDS}"
            )
        named = copy.copy(self)
        named.ids = list(ids)
        return named

    def of(self, ids: Sequence[str], paths: Sequence[str] = ()) -> Self:
        """The rows of `array` with these ids, or else these paths. All must be finite."""
        found = copy.copy(self)
        found.rows = self._by_id(ids, paths)
        for rows, chunk in found.chunks():
            require_finite(chunk, self.name, ids[rows.start : rows.stop])
        return found

    def _by_id(self, ids: Sequence[str], paths: Sequence[str]) -> np.ndarray:
        own = self.ids or []
        row_of = {id: row for row, id in enumerate(own)}
        for row, id in enumerate(own) if len(row_of) < len(own) else ():
            if self.array[row].tobytes() != self.array[row_of[id]].tobytes():
                raise InputError(f"{self.name} has two different vectors for {id!r}. Keep one.")
        rows = np.array([row_of.get(id, -1) for id in ids], np.int64)
        for at in np.flatnonzero(rows < 0).tolist() if paths else ():
            rows[at] = row_of.get(photo_id(os.path.abspath(paths[at])), -1)
        if len(missing := np.flatnonzero(rows < 0)):
            mend = (
                f"It has no ids, so it serves only the photos of DATA. {_SAVE_IDS}"
                if self.by_order
                else f"Its own are like {_some(own[:2])}. Spell the ids alike, or leave these out."
            )
            raise InputError(
                f"{self.name} has no vector for {len(missing):,} of {len(ids):,} ids: "
                f"{_some([ids[at] for at in missing[:4]])}. {mend}"
            )
        return rows


def as_matrix(values: Any, name: str) -> np.ndarray:
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError(f"{name}: the vectors differ in length.") from None
    if array.ndim == 3 and array.shape[1] == 1:  # Stacked batches of one.
        array = array[:, 0]
    if array.ndim != 2 or not array.size or array.dtype.kind not in "fiu":
        raise InputError(
            f"{name} must be numbers of shape [photos, width], such as float32. "
            f"Received: {array.dtype} of shape {list(array.shape)}"
        )
    return array


def require_width(found: int, name: str, width: int, taker: str) -> None:
    if not width:
        raise InputError(
            f"{taker} takes photos, not vectors. Give it photos, or train one with --vectors."
        )
    if found != width:
        raise InputError(
            f"{taker} takes vectors of {width} values, and those of {name} have {found}. Make them "
            "with the network that made the training vectors."
        )


def require_finite(vectors: np.ndarray, name: str, ids: Sequence[str | int]) -> None:
    for row in np.flatnonzero(~np.isfinite(vectors).all(axis=1))[:1]:
        fault = "a NaN" if np.isnan(vectors[row]).any() else "a value that is infinite in float32"
        which = f"vector {ids[row]}" if isinstance(ids, range) else f"the vector of {ids[row]!r}"
        raise InputError(f"{name}: {which} has {fault}. Compute it again, or leave it out.")


def require_like_training(vectors: Vectors, trained: Sequence[float] | None) -> None:
    """`trained` are the least and the greatest length among the training vectors."""
    if not trained or not len(vectors):
        return
    lengths = np.concatenate([np.linalg.norm(chunk, axis=1) for _, chunk in vectors.chunks()])
    if not np.isfinite(lengths).all():  # `require_finite` names those.
        return

    def is_unlike(length: Any, margin: float) -> Any:
        return (length < trained[0] / margin) | (length > trained[1] * margin)

    usual, odd = np.median(lengths), lengths[is_unlike(lengths, _MARGIN_OF_ANY) & (lengths > 0)]
    if is_unlike(usual, _MARGIN_OF_MOST):
        found = f"The vectors in {vectors.name} have a length of about {usual:.3g}"
    elif len(odd):
        found = f"{len(odd):,} of the vectors in {vectors.name} have a length like {odd[0]:.3g}"
    else:
        return
    raise InputError(
        f"{found}, and the encoder was trained on {trained[0]:.3g} to {trained[1]:.3g}, so their "
        "codes would be poor. Make them with the same network, and normalise both alike."
    )


def _some(ids: Sequence[str]) -> str:
    shown = ", ".join(repr(id[:200]) for id in ids[:3])
    return f"{shown}, ..." if len(ids) > 3 else shown
