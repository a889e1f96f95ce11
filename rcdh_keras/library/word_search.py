"""Searches by labels that were understood from words, alone or together with a photo."""

import collections
import functools
import os
import re
from typing import Any

import numpy as np

from rcdh_keras.data.batches import Arrays
from rcdh_keras.errors import InputError
from rcdh_keras.library.chances import Chances
from rcdh_keras.library.lookup import as_result, find_entry, ranked_entries
from rcdh_keras.library.words import Reader, Understood
from rcdh_keras.models.encoder import Encoder
from rcdh_keras.models.tags import THRESHOLD
from rcdh_keras.search import notes
from rcdh_keras.search.interface import Entry, Id, Index
from rcdh_keras.search.photo_places import is_upload

_FEWEST_EXAMPLES, _MOST_EXAMPLES = 3, 500
_SHORTLIST, _LONGEST_SHORTLIST = 1000, 16_000
_RULED_OUT_ABOVE = 0.2  # Lower than for a suggestion, since one unwanted photo spoils the results.
_MOST_FILES, _MOST_NAMES_READ = 100, 10**6
Found = list[tuple[int, Entry]]


def understand(index: Index, encoder: Encoder, words: Any, without: Any) -> Understood:
    renames = notes.renames(index.notes)
    known = [*(encoder.label_names or () if encoder.predicts_labels else ()), *index.label_names]
    known, files = [*known, *notes.parents(index.notes)], _Files(index)
    if not known and not all(map(files.called, words)):
        encoder.require_labels("A search by words")
    names = {name: renames.get(name, name) for name in [*known, *renames.values()]}
    return Reader(names, files.called).read(words, without)


class _Files:
    def __init__(self, index: Index) -> None:
        self._index = index

    def called(self, text: str) -> list[Id]:
        """Photos with this id, or whose file is called so, with or without its extension."""
        if not re.search(r"\d|\w\.\w", text):  # Or each unknown word would read all ids.
            return []
        if entry := find_entry(self._index, text):
            return [entry.id]
        return self._by_name.get(text.casefold(), [])[:_MOST_FILES]

    @functools.cached_property
    def _by_name(self) -> dict[str, list[Id]]:
        index, found = self._index, collections.defaultdict(list)
        ids = index.browse(0, len(index)) if len(index) <= _MOST_NAMES_READ else []
        names = {id: str(id).rpartition("/")[2] for id in ids}
        for upload in index.get(list(filter(is_upload, ids))):
            if upload and upload.history:
                names[upload.id] = upload.history.name
        for id, name in names.items():
            for key in {name.casefold(), os.path.splitext(name)[0].casefold()}:
                found[key].append(id)
        return found


class Examples:
    """A label that the encoder does not predict, as the mean look code of its photos."""

    def __init__(self, index: Index, label: str) -> None:
        self._label = label
        ids = index.browse(0, _MOST_EXAMPLES, [label]) if label in index.label_names else []
        codes = [e.look_code for e in index.get(ids) if e and e.look_code is not None]
        self.mean: np.ndarray | None = None
        if len(codes) >= _FEWEST_EXAMPLES:
            signs = _signs(np.stack(codes))
            self.mean = signs.mean(axis=0)
            # As like the other examples as a middling example is: that counts as likely.
            others = (signs.sum(axis=0) - signs) / (len(signs) - 1)
            self._usual = max(float(np.quantile((signs * others).sum(axis=1), 0.4)), 1.0)
            self._highest = max(float(abs(self.mean).sum()), self._usual + 1)

    def chance(self, entry: Entry) -> float:
        if self._label in entry.labels:
            return 1.0
        if self.mean is None or entry.look_code is None or self._label in entry.absent_labels:
            return 0.0
        likeness = _signs(entry.look_code) @ self.mean
        places = -self._highest, self._usual * 0.8, self._usual, self._highest
        return float(np.interp(likeness, places, (0.01, _RULED_OUT_ABOVE, THRESHOLD, 0.99)))


def _signs(codes: np.ndarray) -> np.ndarray:
    return np.unpackbits(codes, axis=-1).astype(np.float32) * 2 - 1


class WordSearch:
    """Codes give a shortlist, and each entry's tags and scores then decide what stays.

    Args:
        photo: An encoder's outputs for the photo that is searched with, if there is one.
        whole: What `index` is a part of. A label's examples come from there.
    """

    def __init__(
        self, index: Index, encoder: Encoder, asked: Understood, photo: Arrays | None, whole: Index
    ) -> None:
        self._index, self._encoder, self._asked, self._photo = index, encoder, asked, photo
        self._chances = Chances(index, (encoder.predicts_labels and encoder.label_names) or [])
        new = [n for n in (*asked.words, *asked.without) if n not in self._chances.columns]
        self._examples = {name: Examples(whole, name) for name in new}
        self._new_words = [name for name in asked.words if name in self._examples]
        named = (*asked.words, *asked.without)
        self._children = {name: notes.below(index.notes, name) for name in named}
        self._query = self._query_of(photo)

    def results(self, k: int | None, labels: Any, **ranking: Any) -> list[dict[str, Any]]:
        """Each also says whether it is `likely`. The likely ones come first."""
        if ranking["look"] and self._photo is None:
            raise InputError("A look weight needs look codes, and the query has none: it is words.")
        whole = ranking["radius"] is not None
        if whole and self._query is None:
            raise InputError("A radius needs a photo, or a word that the encoder predicts.")
        wanted = k or (len(self._index) if whole else 10)
        reorders = bool(self._new_words or (self._photo and self._asked.words))
        reorders = reorders or any(self._children[name] for name in self._asked.words)
        count = max(wanted, _SHORTLIST) if reorders else wanted * (4 if self._asked.without else 1)
        while True:
            found, exhausted = self._shortlist(count, labels, ranking)
            rows = [(pair, chance) for pair in found if (chance := self._chance(pair[1])) >= 0]
            if len(rows) >= wanted or exhausted or count >= _LONGEST_SHORTLIST:
                break
            count = min(4 * count, _LONGEST_SHORTLIST)
        if reorders:  # With a photo, its order holds among the likely ones.
            rows.sort(key=lambda row: -min(row[1], THRESHOLD if self._photo else 1))
        rows = rows[:wanted]
        # They stop being likely where the unlikely ones begin to outnumber the others.
        balance = np.cumsum([0, *(1 if chance >= THRESHOLD else -1 for _, chance in rows)])
        likely = len(balance) - 1 - balance[::-1].argmax()
        return [
            as_result(*pair, self._query or {}) | {"likely": bool(at < likely)}
            for at, (pair, _) in enumerate(rows)
        ]

    def _query_of(self, photo: Arrays | None) -> Arrays | None:
        columns = self._chances.columns_of(self._asked.words)
        if photo is not None and "label_scores" not in photo:
            return photo
        if photo is None and not columns:
            return None
        scores = np.zeros((1, len(self._chances.names)), np.float32)
        scores += photo["label_scores"] if photo else 0
        scores[0, columns], scores[0, self._chances.columns_of(self._asked.without)] = 1, 0
        return (photo or {}) | self._encoder.hash_labels(scores) | {"label_scores": scores}

    def _shortlist(self, count: int, labels: Any, ranking: dict[str, Any]) -> tuple[Found, bool]:
        """Entries with their distances, and whether the index has no more."""
        index, query, ids = self._index, self._query, []
        found: Found = []
        if query is not None:
            found = ranked_entries(index, query, count, labels, encoder=self._encoder, **ranking)
        elif not self._new_words:
            ids = index.browse(0, count, labels)
        exhausted = len(found) + len(ids) < count
        for name in self._asked.words if ranking["radius"] is None else ():
            for child in sorted(self._children[name].intersection(index.label_names)):
                ids += index.browse(0, count, [*labels, child])
        for name in self._new_words if ranking["radius"] is None else ():
            if name in index.label_names:
                ids += index.browse(0, count, [*labels, name])
            if (mean := self._examples[name].mean) is not None:
                blank = np.zeros((1, -(-index.bits // 8)), np.uint8)
                look = np.packbits(mean > 0)
                ids += index.search(blank, count, labels, look_codes=look, look=1)[1][0].tolist()
        listed = {entry.id for _, entry in found}
        for entry in filter(None, index.get([id for id in dict.fromkeys(ids) if id not in listed])):
            apart = np.bitwise_count(entry.code ^ query["query_code"][0]).sum() if query else 0
            found.append((int(apart), entry))
        return found, exhausted and len(ids) < count

    def _chance(self, entry: Entry) -> float:
        """That of the least likely word; -1 for an entry that is ruled out."""
        scores = self._chances.of(entry)

        def chance(name: str) -> float:
            if self._children[name].intersection(entry.labels):
                return 1.0
            if name in self._examples:
                return self._examples[name].chance(entry)
            return float(scores[self._chances.columns[name]].max())

        if any(chance(name) > _RULED_OUT_ABOVE for name in self._asked.without):
            return -1
        if any(not chance(name) for name in self._new_words):
            return -1
        return min(map(chance, self._asked.words), default=1.0)
