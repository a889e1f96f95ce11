"""Scores any labels from an encoder's outputs: as it has learnt them, or else by their names."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import scipy  # Loads `special` on first use, which spares each start a tenth of a second.

from rcdh_keras.data.batches import Arrays
from rcdh_keras.data.labelling.names import folded
from rcdh_keras.data.labelling.vocabulary import nearest_names
from rcdh_keras.errors import InputError

if TYPE_CHECKING:
    from rcdh_keras.models.encoder import Encoder


class LabelScorer:
    def __init__(self, encoder: "Encoder", names: Sequence[str], strict: bool) -> None:
        own = encoder.predicted_labels
        columns = {folded(name): at for at, name in enumerate(own)}
        columns |= {name: at for at, name in enumerate(own)}
        self._columns = np.array([columns.get(n, columns.get(folded(n), -1)) for n in names], int)
        others = [names[at] for at in np.flatnonzero(self._columns < 0).tolist()]
        self._by_name = encoder.name_scores(others) if others and encoder.text_width else None
        if self._by_name:
            others = [others[at] for at in np.flatnonzero(~self._by_name.is_named)]
        if strict and others:
            raise _cannot_judge(encoder, others[0])

    def __call__(self, outputs: Arrays) -> np.ndarray:
        found = np.zeros((len(outputs["query_code"]), len(self._columns)), np.float32)
        if (is_learnt := self._columns >= 0).any():
            found[:, is_learnt] = outputs["label_scores"][:, self._columns[is_learnt]]
        if self._by_name:
            odds = self._by_name.odds(outputs["image_vector"])
            found[:, ~is_learnt] = scipy.special.expit(odds) * self._by_name.is_named
        return found


def _cannot_judge(encoder: "Encoder", name: str) -> InputError:
    if encoder.text_width:
        return InputError(f"{name[:60]!r} is too long or no word, so it cannot judge a label.")
    own = encoder.require_labels("Suggesting tags")
    return InputError(
        f"The encoder has no label {name[:200]!r}, and no text tower to read it. "
        f"{nearest_names(name, own)}"
    )
