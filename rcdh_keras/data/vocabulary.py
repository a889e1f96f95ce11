"""Matches words and photos' labels to the label columns of an encoder."""

import difflib
import warnings
from collections.abc import Sequence

import numpy as np

from rcdh_keras.data.collection import Collection, is_positional
from rcdh_keras.data.paths import clean
from rcdh_keras.errors import InputError

_SUGGESTIONS = 5


def word_scores(words: Sequence[str], names: Sequence[str]) -> np.ndarray:
    """One row of label scores, 1 for each word. Case counts only where names differ by it."""
    scores = np.zeros((1, len(names)), np.float32)
    for word in [words] if isinstance(words, str) else words:
        alike = [name for name in names if _folded(name) == _folded(word)]
        if word not in names and len(alike) != 1:
            raise InputError(f"The encoder has no label {word[:200]!r}. {_advice(word, names)}")
        scores[0, names.index(word if word in names else alike[0])] = 1
    return scores


def known_tags(photos: Collection, names: Sequence[str]) -> Collection:
    """`photos` over exactly the encoder's label columns. A warning names what is passed over."""
    names = list(names)
    used = [photos.label_names[column] for column in np.flatnonzero(photos.labels.any(axis=0))]
    if not used:
        return Collection(
            photos.ids, photos.paths, np.zeros((len(photos), len(names)), np.uint8), names
        )
    if is_positional(photos.label_names) or is_positional(names):
        matched = photos.with_labels(names)
        if not is_positional(photos.label_names):
            warnings.warn(
                "The encoder was trained without label names, so the tags are matched to its "
                "labels by their order. Set model.label_names before you export.",
                stacklevel=2,
            )
        return matched
    known = set(names)
    if known.isdisjoint(used):
        warnings.warn(
            f"The encoder knows none of the labels ({', '.join(used[:5])}), so they shape no code. "
            f"{_advice(used[0], names)}",
            stacklevel=2,
        )
        return known_tags(Collection(photos.ids, photos.paths, photos.labels[:, :0], []), names)
    if unknown := [name for name in used if name not in known]:
        warnings.warn(
            f"The encoder was not trained on {len(unknown):,} of the labels, so they shape no "
            f"code: {', '.join(unknown[:10])}{', ...' * (len(unknown) > 10)}",
            stacklevel=2,
        )
    return photos.with_labels(names)


def _folded(text: str) -> str:
    return clean(text).casefold()


def _advice(word: str, names: Sequence[str]) -> str:
    word = _folded(word[:200])

    def likeness(name: str) -> tuple[bool, float]:
        name = _folded(name)
        return word in name, difflib.SequenceMatcher(None, word, name).ratio()

    return (
        f"The nearest names: {', '.join(sorted(names, key=likeness, reverse=True)[:_SUGGESTIONS])}"
    )
