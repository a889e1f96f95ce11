"""Finds single entries, checks their labels, and stores each with the code that its tags give."""

import functools
import itertools
import re
import unicodedata
from collections.abc import Container, Iterable, Mapping, Sequence
from typing import TypeVar

import numpy as np

from rcdh_keras.data.batches import Arrays
from rcdh_keras.data.collection import Collection
from rcdh_keras.data.decoding.conventions import MAX_LABELS
from rcdh_keras.data.labelling import names
from rcdh_keras.data.labelling.labels import from_pairs
from rcdh_keras.data.labelling.vocabulary import tag_columns
from rcdh_keras.encoding.encoder import Encoder
from rcdh_keras.errors import InputError, some
from rcdh_keras.library.catalogue.catalogue import Catalogue
from rcdh_keras.library.catalogue.history import Edit
from rcdh_keras.library.catalogue.records import FileRecord
from rcdh_keras.library.chances import Chances, use_of
from rcdh_keras.library.query.lookup import find_entry
from rcdh_keras.models.tags import batches_of, codes_from_tags
from rcdh_keras.search import notes
from rcdh_keras.search.entry import EncoderRecord, Entry, Id, PhotoFile, Prediction
from rcdh_keras.search.interface import Index

_LONGEST_LABEL = 200
T = TypeVar("T")
_OTHER_CODES = "look_code", "query_code", "image_vector"


class NotIndexedError(InputError, LookupError):
    """There is no such photo to give."""


def found(index: Index, ids: Sequence[Id]) -> list[Entry]:
    return _all_found({str(id): find_entry(index, str(id)) for id in ids})


def records(catalogue: Catalogue, ids: Sequence[Id]) -> list[FileRecord]:
    """Each once."""
    return _all_found({str(id): catalogue.find(id) for id in ids})


def _all_found(by_id: dict[str, T | None]) -> list[T]:
    if unknown := [repr(id[:200]) for id, one in by_id.items() if one is None]:
        raise NotIndexedError(f"The index has no photo with the id {some(unknown)}.")
    return list(filter(None, by_id.values()))


def checked_labels(index: Index, labels: Sequence[str]) -> list[str]:
    """Spelled as a label file's would be."""
    labels = [labels] if isinstance(labels, str) else list(labels)
    known = index.label_numbers_by_name
    for name in labels:
        if not isinstance(name, str) or not (name in known or _is_name(names.label(name))):
            raise InputError(
                f"A label must be text of 1 to {_LONGEST_LABEL} characters on one line. "
                f"Received: {name!r:.80}"
            )
    labels = list(dict.fromkeys(name if name in known else names.label(name) for name in labels))
    _require_room(known, labels)
    return labels


def require_room(index: Index, edits: Sequence[Edit]) -> None:
    """For the labels of all these edits together."""
    named = (
        name for _, *lists in edits for own in lists if not isinstance(own, str) for name in own
    )
    _require_room(index.label_numbers_by_name, map(str, named))


def _require_room(known: Mapping[str, int], labels: Iterable[str]) -> None:
    new = {name for name in labels if name not in known}
    if new and len(known) + len(new) > MAX_LABELS:
        raise InputError(f"An index takes up to {MAX_LABELS:,} labels. Use those that it has.")


def file_name(path: str) -> str:
    """The last part of a path, as it can be shown."""
    name = re.split(r"[\\/]", path)[-1]
    return "".join(letter for letter in name if _is_name(letter))[:_LONGEST_LABEL]


def as_source(labels: list[str]) -> Collection:
    """For a `Writer`: one photo with `labels`."""
    return as_collection([""], [""], [labels], labels)


def as_collection(
    ids: list[str], paths: list[str], labels: list[list[str]], label_names: list[str]
) -> Collection:
    columns = {name: column for column, name in enumerate(label_names)}
    rows = np.repeat(np.arange(len(ids)), list(map(len, labels)))
    numbers = [columns[name] for own in labels for name in own]
    return Collection(ids, paths, from_pairs(rows, numbers, (len(ids), len(columns))), label_names)


def _is_name(text: str) -> bool:
    odd = any(unicodedata.category(letter) in ("Cc", "Cs") for letter in text)
    return 0 < len(text) <= _LONGEST_LABEL and not odd


# Stores entries, each with the code that its tags give.


def new_entry(
    id: Id, labels: list[str], file: PhotoFile, outputs: Arrays, row: int, tags: str
) -> Entry:
    """From one row of an encoder's outputs. `tags` says how the labels are to shape its code."""
    one = {name: values[row : row + 1] for name, values in outputs.items()}
    return new_entries([id], [labels], [file], one, tags)[0]


def new_entries(
    ids: list[Id], labels: list[list[str]], files: list[PhotoFile], outputs: Arrays, tags: str
) -> list[Entry]:
    """As `new_entry`, for all rows."""
    none, scores = itertools.repeat(None), outputs.get("label_scores")
    predictions = none if scores is None else Prediction.of_rows(tags, scores)
    looks, queries, vectors = (outputs.get(name, none) for name in _OTHER_CODES)
    parts = ids, outputs["code"], labels, files, looks, predictions, queries, none, vectors
    return list(map(Entry, *parts))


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

    def put_all(self, entries: list[Entry], final: Container[Id] = ()) -> None:
        """Add or replace these, which the caller gives up. The caller commits.

        Args:
            final: The ids of those that have the code of their tags already.
        """
        due = [entry for entry in entries if entry.prediction and entry.id not in final]
        codes = dict(zip((entry.id for entry in due), self._codes_from_tags(due), strict=True))
        stored = [one.changed(code=codes[one.id]) if one.id in codes else one for one in entries]
        is_single = self._index.encoder and not self._index.encoder.dual
        for entry in stored:
            # Label scores give the query code again, and one head's is the stored code.
            if is_single or entry.prediction:
                entry.query_code = None
        self._index.put(stored)

    def _codes_from_tags(self, entries: list[Entry]) -> list[np.ndarray]:
        codes: list[np.ndarray] = []
        for part in (entries[rows] for rows in batches_of(len(entries))):
            uses = list(map(use_of, part))
            # Labels that cannot be matched to the encoder's matter only where they are used.
            matter = any(e.labels and use != "ignore" for e, use in zip(part, uses, strict=True))
            names = self._labelling.require_labels("--tags")
            chances = self._chances if matter else Chances(self._index, names)
            scores = chances.predicted(part)
            known = chances.tags([entry.labels for entry in part], scores)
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
