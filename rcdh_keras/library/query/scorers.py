"""The ways to tell whether photos show a word. Each gives log-odds for a whole index at once."""

import abc
import math
from collections.abc import Sequence

import numpy as np

from rcdh_keras.encoding.encoder import Encoder
from rcdh_keras.encoding.label_scorer import LabelScorer
from rcdh_keras.library.chances import Chances, label_scorer
from rcdh_keras.library.query.lookup import image_vector
from rcdh_keras.models.tags import THRESHOLD
from rcdh_keras.search import notes
from rcdh_keras.search.entry import Id
from rcdh_keras.search.in_folder.stored_labels import LOWEST_ODDS
from rcdh_keras.search.in_folder.whole_scan import WholeScan
from rcdh_keras.search.interface import Index

LIKELY = math.log(THRESHOLD / (1 - THRESHOLD))
RULED_OUT = math.log(0.2 / 0.8)  # Lower, since one unwanted photo spoils the results.
_TAGGED = 40  # Above all that a model can say.
_FEWEST_EXAMPLES, _MOST_EXAMPLES = 3, 500
# In SigLIP's own log-odds, which are those of an exact caption and so are low for a mere match.
_MATCH_AMONG_1000, _MORE_FOR_TEN_TIMES_THE_PHOTOS = -4.0, 1.27
_FEWEST_PHOTOS, _MOST_PHOTOS = 100, 10_000  # About as far as that was measured.
_MANY, _LESS_FOR_MANY, _AS_GOOD_AS_THE_BEST = 10, 2.8, 3.4
_VAGUE, _LEAD_AMONG_1000, _MORE_LEAD = "a thing", 2.85, 2.35


class Scorer(abc.ABC):
    is_vague = False  # Its odds order photos well, but stay low for a thing in the background.

    @abc.abstractmethod
    def odds(self, scan: WholeScan) -> np.ndarray:
        """For each row; -inf where it is never to be returned."""

    @abc.abstractmethod
    def leads(self, index: Index, count: int, labels: Sequence[str]) -> list[Id]:
        """Good candidates, from an index that is not on this machine."""


class Text(Scorer):
    """By the text tower.

    Args:
        index: The whole one, which decides from where on a photo is likely.
    """

    is_vague = True

    def __init__(self, index: Index, encoder: Encoder, text: str) -> None:
        (self.vector,) = encoder.encode_text([text])
        self._scale, bias = encoder.text_logit()
        cosines, ids = index.search_text(self.vector, _MANY)
        best = cosines * self._scale + bias
        # The more photos, the better one fits by chance.
        tens = math.log10(min(max(len(index), _FEWEST_PHOTOS), _MOST_PHOTOS) / 1000)
        bar = _MATCH_AMONG_1000 + _MORE_FOR_TEN_TIMES_THE_PHOTOS * tens
        is_there = (best >= bar).any() or (best >= bar - _LESS_FOR_MANY).sum() == _MANY
        if is_there or self._lead(index, encoder, ids) >= _LEAD_AMONG_1000 + _MORE_LEAD * tens:
            bar = min(bar, float(best[0]) - _AS_GOOD_AS_THE_BEST)  # Lesser matches count too.
        self._bias = bias + LIKELY - bar

    def _lead(self, index: Index, encoder: Encoder, ids: np.ndarray) -> float:
        """How much better than a vague text it fits these photos. Words like "car" score low."""
        if len(ids) < _MANY:
            return -math.inf
        vectors = (image_vector(index, entry) for entry in filter(None, index.get(ids)))
        over_vague = self.vector - encoder.encode_text([_VAGUE])[0]
        return self._scale * sum(float(over_vague @ v) for v in vectors if v is not None) / _MANY

    def odds(self, scan: WholeScan) -> np.ndarray:
        return self.odds_of(scan.cosines(self.vector))

    def odds_of(self, cosines: np.ndarray) -> np.ndarray:
        return cosines * self._scale + self._bias

    def leads(self, index: Index, count: int, labels: Sequence[str]) -> list[Id]:
        return list(index.search_text(self.vector, count, labels)[1].tolist())


class Predicted(Scorer):
    """By the encoder's scores of a label: as it has learnt it, or by its name."""

    def __init__(self, encoder: Encoder, scorer: LabelScorer, label: str) -> None:
        self._encoder, self._scorer, self._label = encoder, scorer, label

    def odds(self, scan: WholeScan) -> np.ndarray:
        return self._scorer.odds(self._label, scan)

    def leads(self, index: Index, count: int, labels: Sequence[str]) -> list[Id]:
        if (direction := self._scorer.directions.get(self._label)) is not None:
            vector = direction / np.linalg.norm(direction)
            return list(index.search_text(vector, count, labels)[1].tolist())
        scores = np.zeros((1, len(self._encoder.predicted_labels)), np.float32)
        scores[0, self._scorer.columns[self._label]] = 1
        code = self._encoder.hash_labels(scores)["query_code"]
        return list(index.search(code, count, labels)[1][0].tolist())


class Examples(Scorer):
    """By the mean look code of the photos that people have tagged so."""

    def __init__(self, look_codes: list[np.ndarray]) -> None:
        signs = np.unpackbits(np.stack(look_codes), axis=-1).astype(np.float32) * 2 - 1
        self._mean = signs.mean(axis=0)
        # As like the other examples as a middling example is: that counts as likely.
        others = (signs.sum(axis=0) - signs) / (len(signs) - 1)
        self._usual = max(float(np.quantile((signs * others).sum(axis=1), 0.4)), 1.0)
        self._highest = max(float(abs(self._mean).sum()), self._usual + 1)

    def odds(self, scan: WholeScan) -> np.ndarray:
        places = -self._highest, self._usual * 0.8, self._usual, self._highest
        odds = np.interp(scan.look_products(self._mean), places, (-4.6, RULED_OUT, LIKELY, 4.6))
        return np.where(np.isnan(odds), -np.inf, odds)

    def leads(self, index: Index, count: int, labels: Sequence[str]) -> list[Id]:
        blank, look = np.zeros((1, -(-index.bits // 8)), np.uint8), np.packbits(self._mean > 0)
        return list(index.search(blank, count, labels, look_codes=look, look=1)[1][0].tolist())


class Label(Scorer):
    """By what people have tagged and rejected, and for the other photos by any model that knows it.

    Args:
        index: The whole one, which holds the label's examples.
    """

    def __init__(self, index: Index, encoder: Encoder, chances: Chances, label: str) -> None:
        self._label, self._family = label, [label, *sorted(notes.below(index.notes, label))]
        self._learnt = list(chances.columns) if label in chances.columns else []
        scorer = label_scorer(index, encoder, [label])
        self._models: list[Scorer] = [] if scorer.unjudged else [Predicted(encoder, scorer, label)]
        self.is_vague = label in scorer.directions
        if self._learnt:
            return
        has_examples = index.look_bits and label in index.label_names
        entries = index.get(index.browse(0, _MOST_EXAMPLES, [label]) if has_examples else [])
        codes = [one.look_code for one in entries if one and one.look_code is not None]
        if len(codes) >= _FEWEST_EXAMPLES:
            self._models.append(Examples(codes))

    def odds(self, scan: WholeScan) -> np.ndarray:
        odds = np.full(scan.size, -np.inf, np.float32)
        for model in self._models:
            np.maximum(odds, model.odds(scan), out=odds)
        # Among the tagged photos, the clearest still come first.
        tagged, clarity = scan.tagged(self._family), odds.clip(LOWEST_ODDS) / 10
        absent = scan.rejected(self._label)
        if self._learnt:
            absent |= scan.tagged(self._learnt) & ~scan.partly_tagged()
        odds = np.where(absent, np.minimum(odds, LOWEST_ODDS if self._learnt else -np.inf), odds)
        return np.where(tagged, _TAGGED + clarity, odds)

    def leads(self, index: Index, count: int, labels: Sequence[str]) -> list[Id]:
        known = [name for name in self._family if name in index.label_names]
        ids = [id for name in known for id in index.browse(0, count, [*labels, name])]
        return ids + [id for model in self._models for id in model.leads(index, count, labels)]
