"""Searches by what was understood from words, alone or together with a photo."""

import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, cast

import numpy as np

from rcdh_keras.data.batches import Arrays
from rcdh_keras.encoding.encoder import Encoder
from rcdh_keras.errors import InputError
from rcdh_keras.library.chances import Chances
from rcdh_keras.library.query.lookup import as_result, described, image_vector, ranked_entries
from rcdh_keras.library.query.parser import Understood
from rcdh_keras.library.query.scorers import LIKELY, RULED_OUT, Label, Scorer, Text
from rcdh_keras.search.entry import Entry, Id
from rcdh_keras.search.in_folder.index import HammingIndex
from rcdh_keras.search.in_folder.whole_scan import WholeScan
from rcdh_keras.search.interface import Index
from rcdh_keras.search.text_codes.text_scan import highest

_SHORTLISTS = (1000, 16_000)  # From an index that is not on this machine, before all of it.
_AGAINST = 0.7  # How much the odds of a text that is ruled out lower a photo's rank.
_SURELY_ABSENT = -10  # Lower odds than these raise it no further.
_ODDS_FOR_LIKENESS = 20  # What a cosine of 1 to the photo that is searched with adds to it.


class Ranking(NamedTuple):
    """The arguments of `Library.search` that have these names."""

    look: float = 0
    radius: int | None = None
    rerank: bool = False


class _Hit(NamedTuple):
    id: Id
    odds: float  # Of its least likely word.


class WordSearch:
    """Every photo that passes the filters is judged for every word.

    Args:
        photo: An encoder's outputs for the photo that is searched with, if there is one.
        whole: What `index` is a part of. A label's examples come from there.
    """

    def __init__(
        self, index: Index, encoder: Encoder, asked: Understood, photo: Arrays | None, whole: Index
    ) -> None:
        self._index, self._encoder, self._asked, self._photo = index, encoder, asked, photo
        chances = Chances(index, encoder.predicted_labels)
        self._scorers: dict[str, Scorer] = {
            word: Text(whole, encoder, word)
            if word in asked.texts
            else Label(whole, encoder, chances, word)
            for word in (*asked.words, *asked.without)
        }
        self._codes = _codes_of(asked, photo, encoder, chances)
        by_vector = photo and (not encoder.is_trained or {*asked.words} & {*asked.texts})
        self._vector = photo["image_vector"][0] if photo and by_vector else None
        if asked.texts or by_vector:
            index.require_text_codes()
            if lacking := len(whole) - whole.text_count():
                warnings.warn(
                    f"{lacking:,} photos were indexed without a text tower, so no text finds them. "
                    "To mend that, run `rcdh index ENCODER INDEX --out NEW`.",
                    stacklevel=3,
                )

    def results(self, k: int | None, labels: Sequence[str], how: Ranking) -> list[dict[str, Any]]:
        """With words, each also says whether it is `likely`. The likely ones come first."""
        if how.look and self._photo is None:
            raise InputError("A look weight needs look codes, and the query has none: it is words.")
        if how.look and self._vector is not None and self._encoder.is_trained:
            self._vector = None  # Its look code then ranks the likely ones.
        if how.radius is not None and self._codes is None:
            raise InputError("A radius needs a photo, or a word that the encoder predicts.")
        wanted = k or (10 if how.radius is None else max(len(self._index), 1))
        if (hits := self._by_one_vector(wanted, labels, how)) is None:
            for part in self._parts(wanted, labels, how):
                if len(hits := self._best(WholeScan(part), wanted, labels, how)) >= wanted:
                    break
        assert hits is not None
        # They stop being likely where the unlikely ones begin to outnumber the others.
        balance = np.cumsum([0, *(1 if hit.odds >= LIKELY else -1 for hit in hits)])
        likely = len(balance) - 1 - balance[::-1].argmax()
        found = zip(hits, self._index.get([hit.id for hit in hits]), strict=True)
        return [
            self._result(entry) | ({"likely": bool(at < likely)} if self._scorers else {})
            for at, (hit, entry) in enumerate(found)
            if entry
        ]

    def _by_one_vector(self, k: int, labels: Sequence[str], how: Ranking) -> list[_Hit] | None:
        """A text or a photo alone, which every index can answer by itself."""
        answers = list(self._scorers.values())
        if how.radius is not None or how.look or self._asked.without:
            return None
        if self._photo is None and len(answers) == 1 and isinstance(text := answers[0], Text):
            cosines, ids = self._index.search_text(text.vector, k, labels)
            return list(map(_Hit, ids.tolist(), text.odds_of(cosines)))
        if self._vector is not None and not answers:
            cosines, ids = self._index.search_text(self._vector, k, labels)
            return list(map(_Hit, ids.tolist(), cosines))
        return None

    def _parts(self, k: int, labels: Sequence[str], how: Ranking) -> Iterator[HammingIndex]:
        """Ever more of the index, on this machine."""
        if isinstance(index := self._index, HammingIndex):
            yield index
            return
        for count in _SHORTLISTS:
            if k <= count < len(index) and how.radius is None:
                yield cast(HammingIndex, index.among(self._leads(count, labels, how)))
        yield cast(HammingIndex, index.among(index.browse(0, len(index), labels)))

    def _leads(self, count: int, labels: Sequence[str], how: Ranking) -> list[Id]:
        index, answers = self._index, (self._scorers[word] for word in self._asked.words)
        ids = [id for scorer in answers for id in scorer.leads(index, count, labels)]
        if self._vector is not None:
            ids += index.search_text(self._vector, count, labels)[1].tolist()
        elif self._codes is not None:
            ids += self._by_code(index, count, how, labels)
        return list(dict.fromkeys(ids or index.browse(0, count, labels)))

    def _best(self, scan: WholeScan, k: int, labels: Sequence[str], how: Ranking) -> list[_Hit]:
        allowed, odds, rank = scan.passing(labels), *self._judged(scan)
        if how.radius is not None:
            inside = np.zeros(scan.size, bool)
            inside[scan.positions(self._by_code(scan.only(allowed), scan.size, how))] = True
            allowed &= inside
        allowed &= rank > -np.inf
        positions = np.zeros(0, np.int64)
        if self._vector is not None:
            rank = rank + _ODDS_FOR_LIKENESS * scan.cosines(self._vector)
        elif self._photo is not None:  # Its order holds among the likely ones.
            positions = scan.positions(self._by_code(scan.only(allowed & (odds >= LIKELY)), k, how))
            allowed &= odds < LIKELY
        if left := k - len(positions):
            others = highest(rank, left, allowed)
            others = others[np.argsort(-rank[others], kind="stable")[:left]]
            positions = np.concatenate([positions, others])
        return list(map(_Hit, scan.ids(positions), odds[positions].tolist()))

    def _judged(self, scan: WholeScan) -> tuple[np.ndarray, np.ndarray]:
        """The odds of each row's least likely word, and its rank; -inf if that rules it out."""
        odds = np.full(scan.size, np.inf if self._asked.words else 0, np.float32)
        for group in self._asked.groups():
            odds = np.minimum(odds, np.maximum.reduce([self._scorers[w].odds(scan) for w in group]))
        rank = odds.copy()
        for word in self._asked.without:
            against = self._scorers[word].odds(scan)
            if self._scorers[word].is_vague:
                rank -= _AGAINST * against.clip(_SURELY_ABSENT)
            rank[against > RULED_OUT] = -np.inf
        return odds, rank

    def _by_code(self, index: Index, k: int, how: Ranking, labels: Sequence[str] = ()) -> list[Id]:
        assert self._codes is not None
        found = ranked_entries(
            index, self._codes, max(k, 1), labels, how.radius, how.rerank, how.look, self._encoder
        )
        return [entry.id for _, entry in found]

    def _result(self, entry: Entry) -> dict[str, Any]:
        texts = (self._scorers[word] for word in self._asked.words)
        asked = [text.vector for text in texts if isinstance(text, Text)]
        asked = asked if self._vector is None else [self._vector]
        if asked and (own := image_vector(self._index, entry)) is not None:
            distance = round(1000 * (1 - min(float(np.max(asked @ own)), 1)))
            return {"id": entry.id, "distance": distance} | described(entry)
        codes = self._codes or {}
        apart = np.bitwise_count(entry.code ^ codes["query_code"][0]).sum() if codes else 0
        return as_result(int(apart), entry, codes)


def _codes_of(
    asked: Understood, photo: Arrays | None, encoder: Encoder, chances: Chances
) -> Arrays | None:
    """The photo's outputs, as if it showed the labels that the encoder has learnt."""
    wanted, unwanted = (
        chances.columns_of(word for word in words if word not in asked.texts)
        for words in (asked.words, asked.without)
    )
    if not (wanted if photo is None else "label_scores" in photo):
        return photo
    scores = np.zeros((1, len(chances.names)), np.float32)
    scores += photo["label_scores"] if photo else 0
    scores[0, wanted], scores[0, unwanted] = 1, 0
    return (photo or {}) | encoder.hash_labels(scores) | {"label_scores": scores}
