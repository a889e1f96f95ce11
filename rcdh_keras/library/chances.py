"""How likely an entry is to show each of the encoder's labels, after all that people have said."""

import collections
from collections.abc import Iterable, Mapping

import numpy as np

from rcdh_keras.models.tags import scores_with_tags
from rcdh_keras.search import notes
from rcdh_keras.search.interface import Entry, Index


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

    def predicted(self, entry: Entry) -> np.ndarray:
        """Its label scores, with none for what a person has taken off or rejected."""
        width = len(self.names)
        scores = entry.prediction.scores(width) if entry.prediction else np.zeros(width, np.float32)
        if use_of(entry) != "ignore":
            scores[self.columns_of(entry.absent_labels)] = 0
        return scores

    def tags(self, entry: Entry, scores: np.ndarray) -> np.ndarray:
        """Multi-hot. A label that was merged from several stands for the likeliest of those."""
        tags = np.zeros_like(scores)
        for columns in filter(None, map(self.columns.get, entry.labels)):
            tags[max(columns, key=scores.__getitem__)] = 1
        return tags

    def of(self, entry: Entry) -> np.ndarray:
        """From its tags and its scores, also where its code was made without the tags."""
        scores = self.predicted(entry)
        scores[self.columns_of(entry.absent_labels)] = 0
        use = "some" if _are_partial(entry) else "all"
        return scores_with_tags(scores[None], self.tags(entry, scores)[None], use)[0]


def use_of(entry: Entry) -> str:
    """How its tags shape its code."""
    use = entry.prediction.tags if entry.prediction else "all"
    return "some" if use == "all" and _are_partial(entry) else use


def _are_partial(entry: Entry) -> bool:
    """A person who tags an untagged photo does not claim to have named all that it shows."""
    return not entry.source_labels or bool(entry.prediction and entry.prediction.tags == "some")
