"""Single entries: finding them, and checking their new labels."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import TypeVar

import numpy as np

from rcdh_keras.catalogue.catalogue import Catalogue
from rcdh_keras.catalogue.editing import Edit
from rcdh_keras.catalogue.records import Place
from rcdh_keras.data.collection import Collection
from rcdh_keras.data.decoding.limits import MAX_LABELS
from rcdh_keras.data.labelling import names
from rcdh_keras.data.labelling.labels import from_pairs
from rcdh_keras.errors import InputError, some
from rcdh_keras.library.lookup import find_entry
from rcdh_keras.search.interface import Entry, Id, Index

_LONGEST_LABEL = 200
T = TypeVar("T")


class NotIndexedError(InputError, LookupError):
    """There is no such photo to give."""


def found(index: Index, ids: Sequence[Id]) -> list[Entry]:
    return _all_found({str(id): find_entry(index, str(id)) for id in ids})


def places(catalogue: Catalogue, ids: Sequence[Id]) -> list[Place]:
    """Each once."""
    return _all_found({str(id): catalogue.find(id) for id in ids})


def _all_found(by_id: dict[str, T | None]) -> list[T]:
    if unknown := [repr(id[:200]) for id, one in by_id.items() if one is None]:
        raise NotIndexedError(f"The index has no photo with the id {some(unknown)}.")
    return list(filter(None, by_id.values()))


def checked_labels(index: Index, labels: Sequence[str]) -> list[str]:
    """Spelled as a label file's would be."""
    labels = [labels] if isinstance(labels, str) else list(labels)
    known = set(index.label_names)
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
    _require_room(set(index.label_names), map(str, named))


def _require_room(known: set[str], labels: Iterable[str]) -> None:
    if len(known.union(labels)) > max(MAX_LABELS, len(known)):
        raise InputError(f"An index takes up to {MAX_LABELS:,} labels. Use those that it has.")


def file_name(path: str) -> str:
    """The last part of a path, as it can be shown."""
    name = re.split(r"[\\/]", path)[-1]
    return "".join(letter for letter in name if _is_name(letter))[:_LONGEST_LABEL]


def as_source(index: Index, labels: list[str]) -> Collection:
    """For a `Writer`: one photo with `labels`, among the index's, sorted as the readers do."""
    return as_collection([""], [""], [labels], sorted({*index.label_names, *labels}))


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
