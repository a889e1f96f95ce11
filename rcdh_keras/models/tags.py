"""How a photo's known tags shape its stored code, and the tags that scores suggest."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from rcdh_keras.codes import Encoded
from rcdh_keras.data.batches import Arrays
from rcdh_keras.data.labelling.labels import dense
from rcdh_keras.errors import require_choice, require_number

TAG_USES = ("all", "some", "ignore")
# F1 peaks where the threshold is half of the best F1, which is below 0.5.
THRESHOLD = 0.4
_ROWS_A_BATCH = 2048

HashLabels = Callable[[np.ndarray], Arrays]


def scores_with_tags(scores: np.ndarray, labels: np.ndarray, tags: str) -> np.ndarray:
    """The scores that make stored codes. A photo without labels keeps its predicted ones."""
    require_choice("tags", tags, TAG_USES)
    if tags == "ignore":
        return scores
    if tags == "some":
        return np.maximum(scores, labels)
    return np.where(labels.any(axis=1, keepdims=True), labels, scores)


def batches_of(count: int) -> list[slice]:
    """Runs of rows that are small enough to make dense."""
    return [slice(at, at + _ROWS_A_BATCH) for at in range(0, count, _ROWS_A_BATCH)]


def codes_from_tags(
    scores: np.ndarray, labels: np.ndarray, uses: Sequence[str], hash_labels: HashLabels
) -> np.ndarray:
    """The stored codes of photos with these predicted scores, known labels and uses of tags."""
    joined, each = np.array(scores, np.float32), np.array(uses)
    for tags in set(uses):
        joined[each == tags] = scores_with_tags(scores[each == tags], labels[each == tags], tags)
    return hash_labels(joined)["code"]


def with_tags(encoded: Encoded, labels: Any, tags: str, hash_labels: HashLabels) -> Encoded:
    """`encoded` with stored codes from `labels`, which are in the encoder's columns."""
    code = encoded.code.copy()
    if encoded.label_scores is not None and tags != "ignore":
        for rows in batches_of(len(code)):
            known = dense(labels[rows])
            if (tagged := known.any(axis=1)).any():
                scores = dense(encoded.label_scores[rows])[tagged]
                uses = [tags] * len(scores)
                code[rows][tagged] = codes_from_tags(scores, known[tagged], uses, hash_labels)
    return dataclasses.replace(encoded, code=code)


def suggested(scores: np.ndarray, threshold: float = THRESHOLD) -> np.ndarray:
    return scores > require_number("threshold", threshold, 0, 1)
