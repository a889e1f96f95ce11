"""The one way by which a library stores entries, whether they are indexed, uploaded or retagged."""

import functools
import time

import numpy as np

from rcdh_keras.data.batches import Arrays
from rcdh_keras.data.collection import Collection
from rcdh_keras.data.labelling.vocabulary import tag_columns
from rcdh_keras.library import notes
from rcdh_keras.library.chances import Chances, use_of
from rcdh_keras.models.encoder import Encoder
from rcdh_keras.models.tags import batches_of, codes_from_tags
from rcdh_keras.search.interface import EncoderRecord, Entry, Id, Index, PhotoFile
from rcdh_keras.search.prediction import Prediction

_SECONDS_BETWEEN_COMMITS = 10.0
_MOST_PENDING = 2**16


def new_entry(
    id: Id, labels: list[str], file: PhotoFile, outputs: Arrays, row: int, tags: str
) -> Entry:
    """From one row of an encoder's outputs. `tags` says how the labels are to shape its code."""
    entry = Entry(id, outputs["code"][row], labels, file)
    entry.query_code = outputs["query_code"][row]
    if "look_code" in outputs:
        entry.look_code = outputs["look_code"][row]
    if "label_scores" in outputs:
        entry.prediction = Prediction.of(tags, outputs["label_scores"][row])
    return entry


class Writer:
    """Gathers entries, and stores them in batches.

    Args:
        encoder: May be None if the entries keep their codes and have no predictions.
        source: Photos with the entries' labels, in the order of columns that their source has. An
            encoder that was trained without label names knows its labels only by that order.
    """

    def __init__(self, index: Index, encoder: Encoder | None, source: Collection) -> None:
        self._index, self._encoder, self._source = index, encoder, source
        self._asymmetric = bool(index.encoder and index.encoder.dual)
        self._asymmetric |= bool(encoder and (encoder.asymmetric or encoder.predicts_labels))
        self._pending: list[Entry] = []
        self._last_commit = time.monotonic()

    def add(self, entry: Entry) -> None:
        self._pending.append(entry)
        late = time.monotonic() - self._last_commit > _SECONDS_BETWEEN_COMMITS
        if late or len(self._pending) >= _MOST_PENDING:
            self.commit()

    def commit(self) -> None:
        """Store what was added, and note in the index where its encoder is."""
        entries, self._pending = self._pending, []
        # An encoder on TF Serving does not always say.
        self._asymmetric = self._asymmetric or any(map(_has_two_codes, entries))
        if entries or len(self._index):
            self._name_the_encoder()
            self.store(entries)
        self._last_commit = time.monotonic()

    def store(self, entries: list[Entry]) -> None:
        """Add or replace these, each with the code that its tags give, and commit the index."""
        codes = iter(self._codes_from_tags([entry for entry in entries if entry.prediction]))
        # Label scores give the query code again, and one head's is the stored code.
        self._index.put(
            entry.changed(code=next(codes), query_code=None)
            if entry.prediction
            else entry.changed(query_code=entry.query_code if self._asymmetric else None)
            for entry in entries
        )
        self._index.commit()

    def _name_the_encoder(self) -> None:
        if encoder := self._encoder:
            earlier = self._index.encoder.location if self._index.encoder else ""
            location = encoder.location or earlier
            self._index.encoder = EncoderRecord(encoder.id, location, self._asymmetric)

    def _codes_from_tags(self, entries: list[Entry]) -> list[np.ndarray]:
        codes: list[np.ndarray] = []
        for part in (entries[rows] for rows in batches_of(len(entries))):
            uses = list(map(use_of, part))
            # Labels that cannot be matched to the encoder's matter only where they are used.
            matter = any(e.labels and use != "ignore" for e, use in zip(part, uses, strict=True))
            names = self._labelling.require_labels("--tags")
            chances = self._chances if matter else Chances(self._index, names)
            scores = np.stack(list(map(chances.predicted, part)))
            known = np.stack(list(map(chances.tags, part, scores)))
            codes.extend(codes_from_tags(scores, known, uses, self._labelling.hash_labels))
        return codes

    @property
    def _labelling(self) -> Encoder:
        if self._encoder is None:
            raise ValueError("An entry with a prediction needs its encoder.")
        return self._encoder

    @functools.cached_property
    def _chances(self) -> Chances:
        names = self._labelling.require_labels("--tags")
        renames = notes.renames(self._index.notes)
        # A renamed label is no news to the encoder, so it gets no warning.
        known = {renames[name] for name in names if name in renames} - set(names)
        own = [name for name in self._source.label_names if name not in known]
        source = self._source.with_columns(own) if known else self._source
        return Chances(self._index, names, tag_columns(source, names))


def _has_two_codes(entry: Entry) -> bool:
    return entry.query_code is not None and entry.query_code.tobytes() != entry.code.tobytes()
