"""Turns image vectors into text codes. docs/internals.md has the reasons."""

import functools
import io
from typing import NamedTuple, Self

import numpy as np

from rcdh_keras.errors import require_integer

USUAL_BYTES, FEWEST_BYTES, MOST_BYTES = 100, 12, 256
FEWEST_PHOTOS, SAMPLE = 500, 4096  # To fit a coder on.
# A code ends in these. A `stretch` of 0 marks an entry without a code.
TAIL = np.dtype([("stretch", "u1"), ("error", "u1"), ("offset", "<i2")])
STRETCH_UNIT, OFFSET_UNIT, _ERROR_UNIT = 1 / 64, 2**-14, 1 / 64
# For 0 to 8 bits, the best even step for a unit Gaussian, and its squared error (Max, 1960).
_STEPS = np.array([1, 1.596, 0.9957, 0.586, 0.3352, 0.1881, 0.1041, 0.0569, 0.0308])
_ERRORS = np.array([1, 0.3634, 0.1188, 0.03744, 0.01154, 0.003495, 0.00104, 0.000304, 0.000088])
# In mean eigenvalues, what is added for the directions that the samples miss.
_OTHER_TEXTS, _OTHER_PHOTOS = 2.0, 0.3
_TINY = 1e-12


class Tables(NamedTuple):
    """A query's score of a code is `stretch * sum(halves) + offset * slope + base`."""

    halves: np.ndarray  # float32 [2 * bytes, 16]: what each value of each half byte adds.
    slope: float
    base: float

    def scores(self, codes: np.ndarray) -> np.ndarray:
        high, low = self.halves[0::2], self.halves[1::2]
        by_byte = (high[:, :, None] + low[:, None, :]).reshape(-1, 256)
        tails, sums = tails_of(codes), np.zeros(len(codes), np.float32)
        for table, column in zip(by_byte, codes.T, strict=False):
            sums += table.take(column)
        scores = tails["stretch"] * STRETCH_UNIT * sums + tails["offset"] * OFFSET_UNIT * self.slope
        return np.where(tails["stretch"] > 0, scores + self.base, -np.inf).astype(np.float32)


class TextCoder(NamedTuple):
    """Transform coding: the bits go to the axes on which photos differ and texts care.

    Attributes:
        mean: Of the photos.
        usual_text: The direction that all texts share. A code keeps its product with it exactly.
        into, back: From a centred vector to the axes, and from the axes back.
        bits, steps: Of each axis that has any bits. They come first in `into`.
        least_error: The mean squared error that a coder of this size can reach on such photos.
    """

    mean: np.ndarray
    usual_text: np.ndarray
    into: np.ndarray
    back: np.ndarray
    bits: np.ndarray
    steps: np.ndarray
    code_bytes: int
    least_error: float

    @classmethod
    def fit(cls, vectors: np.ndarray, texts: np.ndarray, code_bytes: int = USUAL_BYTES) -> Self:
        """On a sample of image vectors, and the vectors of some varied texts."""
        fit = functools.partial(cls._fit, texts=texts, code_bytes=checked_bytes(code_bytes))
        # A coder flatters its own photos as much as it fails on others, so the truth lies between.
        half = fit(vectors[::2])
        errors = [half.error(half.encode(vectors[start::2])) for start in (0, 1)]
        return fit(vectors)._replace(least_error=float(np.sqrt(np.prod(errors))))

    @classmethod
    def _fit(cls, vectors: np.ndarray, texts: np.ndarray, code_bytes: int) -> Self:
        weights, directions = np.linalg.eigh(_covariance(texts, _OTHER_TEXTS))
        weigh, unweigh = ((directions * weights**power) @ directions.T for power in (0.5, -0.5))
        variances, axes = np.linalg.eigh(weigh @ _covariance(vectors, _OTHER_PHOTOS) @ weigh)
        size = np.sqrt(variances.sum())
        variances, axes = variances[::-1] / size**2, axes[:, ::-1]
        gains = variances[:, None] * -np.diff(_ERRORS)
        best = np.argsort(-gains, axis=None, kind="stable")[: 8 * (code_bytes - TAIL.itemsize)]
        bits = np.bincount(best // gains.shape[1])
        usual = texts.mean(axis=0) / np.linalg.norm(texts.mean(axis=0))
        back = axes[:, : len(bits)].T @ unweigh * size
        arrays = (
            vectors.mean(axis=0),
            usual,
            weigh @ axes / size,
            back - np.outer(back @ usual, usual),
        )
        mean, usual, into, back = (np.asarray(array, np.float32) for array in arrays)
        steps = (_STEPS[bits] * np.sqrt(variances[: len(bits)])).astype(np.float32)
        return cls(mean, usual, into, back, bits, steps, code_bytes, 0.0)

    def encode(self, vectors: np.ndarray) -> np.ndarray:
        """Unit vectors `[n, width]` -> uint8 `[n, code_bytes]`. A row of zeros gets no code."""
        parts = np.split(vectors, range(SAMPLE, len(vectors), SAMPLE))
        return np.concatenate(list(map(self._encode, parts)))

    def _encode(self, vectors: np.ndarray) -> np.ndarray:
        centred = np.asarray(vectors, np.float64) - self.mean  # So batches do not round apart.
        on_axes, count = centred @ self.into, 2**self.bits
        coded = on_axes[:, : len(self.bits)]
        levels = np.floor(coded / self.steps + count / 2).clip(0, count - 1).astype(np.uint8)
        decoded = (levels - (count - 1) / 2) * self.steps
        energy, along = (on_axes**2).sum(axis=1), (decoded * coded).sum(axis=1)
        error = energy - along**2 / (decoded**2).sum(axis=1)
        tails = np.empty(len(vectors), TAIL)
        # Coding shortens a vector. Stretched, a photo scores as high for its words as before.
        stretch = energy / np.maximum(along, _TINY)
        tails["stretch"] = np.rint(stretch / STRETCH_UNIT).clip(1, 255)
        tails["error"] = np.rint(np.sqrt(error.clip(0)) / _ERROR_UNIT).clip(0, 255)
        tails["offset"] = np.rint(centred @ self.usual_text / OFFSET_UNIT).clip(-32767, 32767)
        axis, place = self._places()
        codes = np.zeros((len(vectors), self.code_bytes), np.uint8)
        packed = np.packbits(levels[:, axis] >> place & 1, axis=1)
        codes[:, : packed.shape[1]] = packed
        codes[:, -TAIL.itemsize :] = tails.view(np.uint8).reshape(-1, TAIL.itemsize)
        codes[~np.any(vectors, axis=1)] = 0
        return codes

    def decode(self, codes: np.ndarray) -> np.ndarray:
        """The vectors whose products with a query are its scores."""
        (axis, place), tails = self._places(), tails_of(codes)
        signs = np.unpackbits(codes, axis=1, count=len(axis)) - np.float32(0.5)
        levels = np.add.reduceat(signs * 2.0**place, np.cumsum(self.bits) - self.bits, axis=1)
        centred = (levels * self.steps).astype(np.float32) @ self.back
        centred *= tails["stretch"][:, None] * STRETCH_UNIT
        centred += np.outer(tails["offset"] * OFFSET_UNIT, self.usual_text)
        return (self.mean + centred).astype(np.float32)

    def tables(self, query: np.ndarray) -> Tables:
        axis, place = self._places()
        weights = np.zeros(8 * (self.code_bytes - TAIL.itemsize), np.float32)
        # Not by BLAS, whose threads would go on spinning beside those of the scan.
        weights[: len(axis)] = (np.einsum("ij,j", self.back, query) * self.steps)[axis] * 2.0**place
        signs = (np.arange(16) >> np.arange(3, -1, -1)[:, None] & 1).astype(np.float32) - 0.5
        halves = weights.reshape(-1, 4) @ signs
        return Tables(halves, float(query @ self.usual_text), float(query @ self.mean))

    @staticmethod
    def error(codes: np.ndarray) -> float:
        """Their mean squared error. It takes whole codes, or just their tails."""
        tails = tails_of(codes)
        return float(np.mean((tails["error"][tails["stretch"] > 0] * _ERROR_UNIT) ** 2))

    def as_bytes(self) -> bytes:
        file = io.BytesIO()
        for field in self:
            np.save(file, field)
        return file.getvalue()

    @classmethod
    def of_bytes(cls, content: bytes) -> Self:
        file = io.BytesIO(content)
        arrays = (np.load(file) for _ in cls._fields)
        return cls._make(array if array.ndim else array.item() for array in arrays)

    def _places(self) -> tuple[np.ndarray, np.ndarray]:
        """For each bit of a code, its axis and its place in that axis's number."""
        axis = np.repeat(np.arange(len(self.bits)), self.bits)
        return axis, (np.cumsum(self.bits)[axis] - 1 - np.arange(len(axis))).astype(np.uint8)


def checked_bytes(code_bytes: int) -> int:
    return require_integer("text_bytes", code_bytes, FEWEST_BYTES, MOST_BYTES)


def tails_of(codes: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(codes[:, -TAIL.itemsize :]).view(TAIL)[:, 0]


def _covariance(vectors: np.ndarray, ridge: float) -> np.ndarray:
    covariance = np.cov(vectors, rowvar=False)
    return covariance + ridge * max(covariance.diagonal().mean(), _TINY) * np.eye(len(covariance))
