"""How likely an entry is to show each of the encoder's labels, after all that people have said."""

import collections
import functools
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from rcdh_keras.encoding.encoder import Encoder
from rcdh_keras.encoding.label_scorer import LabelScorer
from rcdh_keras.models.tags import scores_with_tags
from rcdh_keras.search import notes
from rcdh_keras.search.entry import Entry, Prediction, scores_of
from rcdh_keras.search.interface import Index

MOST_BY_NAME = 200


class Chances:
    """Knows the encoder's columns by the library's names for them.

    Args:
        names: The encoder's labels.
        columns: More names for its columns, for an encoder that knows them only by their order.
    """

    def __init__(self, index: Index, names: list[str], columns: Mapping[str, int] = {}) -> None:
        renames = notes.renames(index.notes)
        self.names = [renames.get(name, name) for name in names]
        self.columns: dict[str, list[int]] = collections.defaultdict(list)  # Several, if merged.
        for name, column in (columns or {name: at for at, name in enumerate(names)}).items():
            self.columns[renames.get(name, name)].append(column)
        self.columns = dict(self.columns)

    def columns_of(self, labels: Iterable[str]) -> list[int]:
        return [column for name in labels for column in self.columns.get(name, ())]

    def predicted(self, entries: Sequence[Entry]) -> np.ndarray:
        """Their label scores, with none for what a person has taken off or rejected."""
        blank = Prediction("", "")
        scores = scores_of([entry.prediction or blank for entry in entries], len(self.names))
        for own, entry in zip(scores, entries, strict=True):
            if entry.history and use_of(entry) != "ignore":
                own[self.columns_of(entry.absent_labels)] = 0
        return scores

    def tags(self, labels: Sequence[Iterable[str]], scores: np.ndarray) -> np.ndarray:
        """Multi-hot. A label that was merged from several stands for the likeliest of those."""
        rows, chosen = [], []
        for row, names in enumerate(labels):
            for own in filter(None, map(self.columns.get, names)):
                rows.append(row)
                chosen.append(own[0] if len(own) == 1 else max(own, key=scores[row].__getitem__))
        tags = np.zeros_like(scores)
        tags[rows, chosen] = 1
        return tags

    def of(self, entry: Entry) -> np.ndarray:
        """From its tags and its scores, also where its code was made without the tags."""
        scores = self.predicted([entry])
        scores[0, self.columns_of(entry.absent_labels)] = 0
        use = "some" if _are_partial(entry) else "all"
        return scores_with_tags(scores, self.tags([entry.labels], scores), use)[0]


def label_scorer(index: Index, encoder: Encoder, names: Sequence[str]) -> LabelScorer:
    """Of a library's labels. Search, suggestions and questions all use it, and so agree."""
    learnt = Chances(index, encoder.predicted_labels).names
    among = min(max(len({*notes.labels_in_use(index)} - {*learnt}), 1), MOST_BY_NAME)
    by_name = functools.partial(encoder.name_scores, among=among)
    return LabelScorer(names, learnt, by_name if encoder.text_width and index.text_width else None)


def use_of(entry: Entry) -> str:
    """How its tags shape its code."""
    use = entry.prediction.tags if entry.prediction else "all"
    return "some" if use == "all" and _are_partial(entry) else use


def _are_partial(entry: Entry) -> bool:
    """A person who tags an untagged photo does not claim to have named all that it shows."""
    return not entry.source_labels or bool(entry.prediction and entry.prediction.tags == "some")
