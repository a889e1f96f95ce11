"""What an index keeps of a photo's label scores, so that new tags give a new code without it."""

import base64
from typing import NamedTuple, Self

import numpy as np

from rcdh_keras.codes import SCORE_FLOOR

PAIR = np.dtype([("column", "<u4"), ("score", "<f4")])


class Prediction(NamedTuple):
    tags: str  # How the photo's labels shaped its code: "all", "some" or "ignore".
    packed: str  # Base64 of the scores above `SCORE_FLOOR`, each after its column.

    @classmethod
    def of(cls, tags: str, scores: np.ndarray) -> Self:
        columns = np.flatnonzero(scores > SCORE_FLOOR)
        pairs = np.empty(len(columns), PAIR)
        pairs["column"], pairs["score"] = columns, scores[columns]
        return cls(tags, base64.b64encode(pairs.tobytes()).decode())

    def scores(self, num_labels: int) -> np.ndarray:
        pairs = np.frombuffer(base64.b64decode(self.packed), PAIR)
        scores = np.zeros(num_labels, np.float32)
        scores[pairs["column"]] = pairs["score"]
        return scores
