"""The lists that the hashing of label scores is trained on."""

import numpy as np

from rcdh_keras.search.relevance import log_gains

_QUERIES, _STORED = 384, 768
# The shares of the queries that are one word, some of a photo's labels, and all of them.
_WORDS, _PARTS, _TAGS = 0.08, 0.06, 0.06
_USUAL_LABELS, _WORD_FOCUS = 4, 2


class CodeLists:
    """Draws queries and stored photos of every kind that an index meets.

    Args:
        scores, labels: Of the same training photos, float32 `[n, num_labels]`. Incomplete labels
            come joined by the scores.
    """

    def __init__(self, scores: np.ndarray, labels: np.ndarray, relevance: str, seed: int) -> None:
        self._scores, self._labels, self._relevance = scores, labels, relevance
        self._are_joined = bool((labels % 1).any())
        self._random = np.random.default_rng(seed)

    def draw(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Queries; stored photos, the first half by their tags; and the log gain of each pair."""
        photos = len(self._scores)
        tagged, untagged = self._random.integers(photos, size=(2, min(_STORED // 2, photos)))
        stored = np.concatenate(
            [self._with_more_tags(self._labels[tagged]), self._scores[untagged]]
        )
        rows = self._random.integers(photos, size=_QUERIES)
        words, parts, tags = (_QUERIES * np.cumsum([_WORDS, _PARTS, _TAGS])).astype(int)
        queries = np.concatenate([self._labels[rows[:tags]], self._scores[rows[tags:]]])
        queries[words:parts] *= self._random.random(queries[words:parts].shape) < 0.5
        queries[:words] = 0
        queries[np.arange(words), self._random.integers(queries.shape[1], size=words)] = 1
        gains = log_gains(self._relevance, queries, stored)
        # A query with few labels has small gains, so it would hardly tell good from middling.
        gains *= np.sqrt(_USUAL_LABELS / np.maximum(queries.sum(axis=1, keepdims=True), 1))
        gains[:words] *= _WORD_FOCUS
        return queries, stored, gains

    def _with_more_tags(self, labels: np.ndarray) -> np.ndarray:
        """An index also meets photos that are tagged more fully than the training photos were."""
        if not self._are_joined:
            return labels
        effort = self._random.uniform(-0.5, 1.5, (len(labels), 1)).clip(0, 1)
        return np.maximum(labels, self._random.random(labels.shape) < effort * labels)
