"""Scores labels by their names alone, with a text tower. docs/internals.md has the recipe."""

import contextlib
import math
import re
import weakref
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from rcdh_keras.backbones import usual_texts
from rcdh_keras.backbones.litert.text_encoder import TextEncoder, UnreadableTextError
from rcdh_keras.progress import progress_bar

_PROMPTS = ("{}", "a photo with {} in it", "{} photography")
_FARTHEST = 0.4  # From the everyday words. A rare word lies farther, and would pass by chance.
_SHARE_OF_THE_SCALE = 0.87  # Of the tower's own, from a cosine to log-odds.
_BIAS_BY_OWN_LABELS, _BIAS_BY_USUAL_WORDS, _USUAL_LABELS = -2.6, -3.6, 24
_STAND_INS = {"cat", "category", "class", "cluster", "col", "column", "id", "label", "tag"}
_VECTORS = weakref.WeakKeyDictionary[TextEncoder, dict[str, np.ndarray | None]]()


def is_word(name: str) -> bool:
    """False for a name such as `column_9`, `n01440764` or `7`, which says nothing."""
    parts = re.findall(r"[^\W_]+", name.casefold())
    words = [part for part in parts if not re.search(r"\d", part) and len(part.encode()) > 1]
    return bool(set(words) - _STAND_INS if len(words) < len(parts) else words)


class NameScores(NamedTuple):
    """`image_vector @ (vectors - centre).T * scale + bias` gives the log-odds of each label.

    Attributes:
        vectors: `[labels, width]`. A name that is no word, or cannot be read, has the centre's.
        centre: What all names share. Some photos lie near every text, and it takes that off.
    """

    vectors: np.ndarray
    centre: np.ndarray
    scale: float
    bias: float
    is_named: np.ndarray

    @classmethod
    def of(cls, names: Sequence[str], tower: TextEncoder, encoder_id: str, among: int = 0) -> Self:
        """With `among`, each is one of so many labels, and the other names do not affect it."""
        usual_words, found = usual_texts.vectors(encoder_id, lambda: tower, only_words=True), {}
        with progress_bar("Reading the labels' names", len(names), "names") as advance:
            for at, name in enumerate(names):
                found[at] = _vector(name, tower) if is_word(name) else None
                advance(1)
        usual = usual_words.mean(axis=0)
        named = {at: _nearer(usual, one) for at, one in found.items() if one is not None}
        own = 0 if among else min(len(named) / (len(named) + _USUAL_LABELS), 0.5)
        centre = (1 - own) * usual + own * sum(named.values()) / (len(named) or 1)
        # The more labels there are, the rarer each is.
        rarity = max(math.log((among or len(named) or 1) / _USUAL_LABELS), 0)
        return cls(
            np.stack([named.get(at, centre) for at in found]),
            centre,
            _SHARE_OF_THE_SCALE * float(tower.logit[0]),
            own * _BIAS_BY_OWN_LABELS + (1 - own) * _BIAS_BY_USUAL_WORDS - rarity,
            np.isin(list(found), list(named)),
        )

    @property
    def kernel(self) -> np.ndarray:
        return np.asarray((self.vectors - self.centre).T * self.scale, np.float32)

    def odds(self, image_vectors: np.ndarray) -> np.ndarray:
        return np.asarray(image_vectors @ self.kernel + self.bias)


def _nearer(usual: np.ndarray, vector: np.ndarray) -> np.ndarray:
    distance = max(float(np.linalg.norm(vector - usual)), _FARTHEST)
    return usual + (vector - usual) * (_FARTHEST / distance)


def _vector(name: str, tower: TextEncoder) -> np.ndarray | None:
    """From those prompts that are short enough to be read."""
    if name not in (known := _VECTORS.setdefault(tower, {})):
        text, found = re.sub(r"[_/|\s]+", " ", name).strip(), []
        for prompt in _PROMPTS:
            with contextlib.suppress(UnreadableTextError):
                found.append(tower([prompt.format(text)])[0])
        known[name] = np.sum(found, 0) / np.linalg.norm(np.sum(found, 0)) if found else None
    return known[name]
