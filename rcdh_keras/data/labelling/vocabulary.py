"""Matches words and photos' labels to the label columns of an encoder."""

import difflib
import warnings
from collections.abc import Sequence

import numpy as np

from rcdh_keras.data.collection import Collection, is_positional
from rcdh_keras.data.labelling.names import folded
from rcdh_keras.errors import InputError

_SUGGESTIONS = 5


def word_scores(words: Sequence[str], names: Sequence[str]) -> np.ndarray:
    """One row of label scores, 1 for each word. Case counts only where names differ by it."""
    scores = np.zeros((1, len(names)), np.float32)
    for word in [words] if isinstance(words, str) else words:
        alike = [name for name in names if folded(name) == folded(word)]
        if word not in names and len(alike) != 1:
            raise InputError(
                f"The encoder has no label {word[:200]!r}. {nearest_names(word, names)}"
            )
        scores[0, names.index(word if word in names else alike[0])] = 1
    return scores


def require_matching_names(photos: Collection, names: Sequence[str]) -> None:
    has_named_tags = photos.labelled().any() and not is_positional(photos.label_names)
    if has_named_tags and is_positional(list(names)) and not {*photos.label_names} <= {*names}:
        raise InputError(
            "The encoder was trained without label names, so named tags cannot be matched to its "
            "labels. Set model.label_names before you export, or give --tags ignore."
        )


def known_tags(photos: Collection, names: Sequence[str]) -> Collection:
    """`photos` over exactly the encoder's label columns. A warning names what is passed over."""
    require_matching_names(photos, names)
    names, columns = list(names), tag_columns(photos, names)
    renamed = [names[columns[own]] if own in columns else own for own in photos.label_names]
    return photos.with_names(renamed).with_columns(names)


def tag_columns(photos: Collection, names: Sequence[str]) -> dict[str, int]:
    """The encoder's column for each label that it knows. A warning names the others."""
    names, known = list(names), set(names)
    used = [photos.label_names[at] for at in np.unique(photos.sparse_labels.indices)]
    unknown = [name for name in used if name not in known]
    if used and is_positional(photos.label_names):
        return _by_order(photos, names)
    if unknown:
        more = ", ..." if len(unknown) > 10 else ""
        warnings.warn(
            f"The encoder was not trained on {len(unknown):,} of the labels, so they shape no "
            f"code: {', '.join(unknown[:10])}{more}. For {unknown[0]!r}: "
            f"{nearest_names(unknown[0], names)}",
            stacklevel=2,
        )
    return {name: column for column, name in enumerate(names)}


def _by_order(photos: Collection, names: list[str]) -> dict[str, int]:
    photos.with_labels(names)  # Refuses another number of columns.
    return {name: column for column, name in enumerate(photos.label_names)}


def nearest_names(word: str, names: Sequence[str]) -> str:
    return f"The nearest names: {', '.join(nearest(word, names))}"


def nearest(word: str, names: Sequence[str]) -> list[str]:
    word = folded(word[:200])

    def likeness(name: str) -> tuple[bool, float]:
        name = folded(name)
        return word in name, difflib.SequenceMatcher(None, word, name).ratio()

    return sorted(names, key=likeness, reverse=True)[:_SUGGESTIONS]
