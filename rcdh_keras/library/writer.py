"""Stores entries, each with the code that its tags give."""

import functools

import numpy as np

from rcdh_keras.data.batches import Arrays
from rcdh_keras.data.collection import Collection
from rcdh_keras.data.labelling.vocabulary import tag_columns
from rcdh_keras.library.chances import Chances, use_of
from rcdh_keras.models.encoder import Encoder
from rcdh_keras.models.tags import batches_of, codes_from_tags
from rcdh_keras.search import notes
from rcdh_keras.search.interface import EncoderRecord, Entry, Id, Index, PhotoFile
from rcdh_keras.search.prediction import Prediction


def new_entry(
    id: Id, labels: list[str], file: PhotoFile, outputs: Arrays, row: int, tags: str
) -> Entry:
    """From one row of an encoder's outputs. `tags` says how the labels are to shape its code."""
    entry = Entry(id, outputs["code"][row], labels, file)
    entry.query_code = outputs["query_code"][row]
    if "look_code" in outputs:
        entry.look_code = outputs["look_code"][row]
    if "image_vector" in outputs:
        entry.text_code = outputs["image_vector"][row]
    if "label_scores" in outputs:
        entry.prediction = Prediction.of(tags, outputs["label_scores"][row])
    return entry


def record_of(index: Index, encoder: Encoder, entries: list[Entry]) -> EncoderRecord:
    """What the index is to say of its encoder once it has these."""
    earlier = index.encoder or EncoderRecord("", "", False)
    # An encoder on TF Serving does not always say that it gives two codes.
    dual = earlier.dual or encoder.asymmetric or bool(encoder.predicted_labels)
    dual = dual or any(map(_has_two_codes, entries))
    return EncoderRecord(encoder.id, encoder.location or earlier.location, dual)


class Writer:
    """For one index.

    Args:
        encoder: May be None if the entries keep their codes and have no predictions.
        source: Photos with the entries' labels, in the order of columns that their source has. An
            encoder that was trained without label names knows its labels only by that order.
    """

    def __init__(self, index: Index, encoder: Encoder | None, source: Collection) -> None:
        self._index, self._encoder, self._source = index, encoder, source

    def put_all(self, entries: list[Entry]) -> None:
        """Add or replace these. The caller commits."""
        codes = iter(self._codes_from_tags([entry for entry in entries if entry.prediction]))
        is_single = self._index.encoder and not self._index.encoder.dual
        # Label scores give the query code again, and one head's is the stored code.
        self._index.put(
            entry.changed(code=next(codes), query_code=None)
            if entry.prediction
            else entry.changed(query_code=None if is_single else entry.query_code)
            for entry in entries
        )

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
        known = {renames.get(name, name) for name in names}
        known |= {name for name in renames if renames[name] in known}
        known = known.intersection(self._source.label_names) - set(names)
        own = [name for name in self._source.label_names if name not in known]
        source = self._source.with_columns(own) if known else self._source
        return Chances(self._index, names, tag_columns(source, names))


def _has_two_codes(entry: Entry) -> bool:
    return entry.query_code is not None and entry.query_code.tobytes() != entry.code.tobytes()
