"""Checks packed codes, and lays them out as the scan takes them."""

import functools
from typing import Any, NamedTuple, Self

import numpy as np

from rcdh_keras.codes import MAX_BITS, code_bytes
from rcdh_keras.errors import InputError


def checked(codes: Any, bits: int | None = None, name: str = "codes") -> np.ndarray:
    """`codes` as a uint8 matrix (one code counts as one row), or an error that says why not."""
    codes = np.asarray(codes)
    if codes.shape == (0,) and bits is not None:
        return np.zeros((0, code_bytes(bits)), np.uint8)
    if codes.dtype != np.uint8:
        if codes.dtype.kind not in "iu" or (
            codes.size and not 0 <= codes.min() <= codes.max() < 256
        ):
            raise InputError(
                f"`{name}` must be packed bytes; use numpy.packbits(u > 0, axis=1). "
                f"Received: dtype {codes.dtype}"
            )
        codes = codes.astype(np.uint8)
    codes = codes[None] if codes.ndim == 1 else codes
    widths = range(1, code_bytes(MAX_BITS) + 1) if bits is None else (code_bytes(bits),)
    if codes.ndim != 2 or codes.shape[1] not in widths:
        expected = "[n, 1 to 128]" if bits is None else f"[n, {code_bytes(bits)}] for {bits} bits"
        raise InputError(f"`{name}` must have shape {expected}. Received: {list(codes.shape)}")
    if bits is not None and bits % 8 and (codes[:, -1] & (0xFF >> bits % 8)).any():
        raise InputError(
            f"`{name}` has ones past bit {bits}. Pack {bits} columns with numpy.packbits."
        )
    return codes


def checked_vectors(vectors: Any, width: int, name: str) -> np.ndarray:
    """Unit vectors as a float32 matrix. A `width` of 0 takes any."""
    vectors = np.atleast_2d(np.asarray(vectors, np.float32))
    if vectors.ndim != 2 or width not in (0, vectors.shape[1]):
        raise InputError(
            f"`{name}` must have shape [n, {width or 'width'}]. Received: {list(vectors.shape)}"
        )
    if not (abs(np.linalg.norm(vectors, axis=1) - 1) < 0.5).all():
        raise InputError(f"`{name}` must have a length of 1. Divide each vector by its length.")
    return vectors


def as_words(codes: np.ndarray) -> np.ndarray:
    """Packed codes as the scan takes them: read-only rows of 1, 2, 4 or 8-byte words."""
    return _words(codes, next((size for size in (1, 2, 4) if codes.shape[1] <= size), 8))


def as_long_words(codes: np.ndarray) -> np.ndarray:
    """Always in 8-byte words, as look codes are kept."""
    return _words(codes, 8)


def _words(codes: np.ndarray, size: int) -> np.ndarray:
    if padding := -codes.shape[1] % size:
        codes = np.pad(codes, ((0, 0), (0, padding)))
    words = np.ascontiguousarray(codes).view(f"u{size}")
    words.flags.writeable = False
    return words


def as_bitmap(flags: np.ndarray) -> np.ndarray:
    """Booleans `[..., n]` -> uint64 `[..., ceil(n / 64)]`; flag `i` is bit `i % 64` of a word."""
    packed = np.zeros((*flags.shape[:-1], (flags.shape[-1] + 63) // 64 * 8), np.uint8)
    packed[..., : code_bytes(flags.shape[-1])] = np.packbits(flags, axis=-1, bitorder="little")
    return packed.view(np.uint64)


def as_flags(bitmap: np.ndarray, count: int) -> np.ndarray:
    return np.unpackbits(bitmap.view(np.uint8), axis=-1, count=count, bitorder="little").view(bool)


# How look codes join a ranking.


class Look(NamedTuple):
    """The queries' look codes, and their weight from 0 to 1."""

    codes: np.ndarray
    weight: float

    def rows(self, rows: np.ndarray | slice) -> Self:
        return self._replace(codes=self.codes[rows])

    def ranks(self, bits: int) -> np.ndarray:
        """`[distance, look_distance]` -> a number that is lower for the better result."""
        return rank_table(bits, 8 * self.codes.shape[1], self.weight)


def look_distance(query: np.ndarray, stored: np.ndarray | None) -> int:
    """An entry without a look code is as far away as can be."""
    return 8 * len(query) if stored is None else int(np.bitwise_count(query ^ stored).sum())


@functools.lru_cache(maxsize=16)
def rank_table(bits: int, look_bits: int, weight: float) -> np.ndarray:
    distance, look = np.ogrid[: bits + 1, : look_bits + 1]
    if weight:
        scores = (1 - weight) * distance / bits + weight * look / look_bits
    else:
        scores = distance * (look_bits + 1) + look
    ranks = np.unique(scores, return_inverse=True)[1].reshape(scores.shape).astype(np.int32)
    ranks.flags.writeable = False
    return ranks
