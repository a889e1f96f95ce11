"""What an index keeps of a photo's label scores, so that new tags give a new code without it."""

import binascii
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from rcdh_keras.codes import SCORE_FLOOR

PAIR = np.dtype([("column", "<u4"), ("score", "<f4")])


class Prediction(NamedTuple):
    tags: str  # How the photo's labels shaped its code: "all", "some" or "ignore".
    packed: str  # Base64 of the scores above `SCORE_FLOOR`, each after its column.

    @classmethod
    def of(cls, tags: str, scores: np.ndarray) -> Self:
        return cls.of_rows(tags, scores[None])[0]

    @classmethod
    def of_rows(cls, tags: str, scores: np.ndarray) -> list[Self]:
        rows, columns = np.nonzero(scores > SCORE_FLOOR)
        pairs = np.empty(len(columns), PAIR)
        pairs["column"], pairs["score"] = columns, scores[rows, columns]
        cuts = (np.searchsorted(rows, np.arange(len(scores) + 1)) * PAIR.itemsize).tolist()
        content = pairs.tobytes()
        packed = (binascii.b2a_base64(content[a:b], newline=False) for a, b in pairwise(cuts))
        return [cls(tags, one.decode()) for one in packed]

    def scores(self, num_labels: int) -> np.ndarray:
        return scores_of([self], num_labels)[0]


def scores_of(predictions: Sequence[Prediction], num_labels: int) -> np.ndarray:
    """float32 `[predictions, num_labels]`."""
    packed = [binascii.a2b_base64(one.packed) for one in predictions]
    pairs = np.frombuffer(b"".join(packed), PAIR)
    counts = np.fromiter(map(len, packed), np.int64) // PAIR.itemsize
    scores = np.zeros((len(packed), num_labels), np.float32)
    scores[np.repeat(np.arange(len(packed)), counts), pairs["column"]] = pairs["score"]
    return scores
