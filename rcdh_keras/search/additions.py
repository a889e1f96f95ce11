"""What is added to an index, column by column."""

import collections
import itertools
import operator
import os
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from rcdh_keras.errors import InputError
from rcdh_keras.search.entry import Entry, History, PhotoFile, Prediction

Labels = Sequence[Sequence[str]]
# In the order of the arguments of `Index.add`.
_OPTIONAL_PARTS = ("file", "look_code", "prediction", "query_code", "history", "text_code")
_PARTS_OF_AN_ENTRY = ("code", "id", "labels", *_OPTIONAL_PARTS)


class Additions(NamedTuple):
    """The checked arguments of `Index.add`."""

    codes: np.ndarray
    ids: np.ndarray
    labels: Labels | None
    files: Sequence[PhotoFile] | None
    look_codes: np.ndarray | None
    predictions: Sequence[Prediction] | None
    query_codes: np.ndarray | None
    histories: Sequence[History | None] | None = None
    text_codes: np.ndarray | None = None

    def check(self) -> None:
        count = len(self.codes)
        for name, values in self._asdict().items():
            if values is not None and len(values) != count:
                raise InputError(f"{count} codes need as many {name}. Received: {len(values)}")
        if self.labels is not None and not _are_lists_of_names(self.labels):
            raise InputError(
                '`labels` must hold a list of names for each code, like [["cat"], []].'
            )


def as_arguments(entries: Iterable[Entry]) -> Iterator[list[Any]]:
    """Those of `Index.add`, for each group of entries that have the same parts."""
    alike: dict[tuple[Any, ...], list[Entry]] = collections.defaultdict(list)
    for entry in entries:
        alike[
            entry.file is None,
            entry.look_code is None,
            entry.prediction is None,
            entry.query_code is None,
            None if entry.text_code is None else entry.text_code.dtype.char,
        ].append(entry)
    for group in alike.values():
        columns = (list(map(operator.attrgetter(name), group)) for name in _PARTS_OF_AN_ENTRY)
        yield [None if set(map(type, column)) == {type(None)} else column for column in columns]


def id_array(ids: Any) -> np.ndarray:
    """An int64 array, or an object array of strings."""
    if isinstance(ids, np.ndarray) and ids.dtype.kind == "i" and ids.ndim == 1:
        return ids.astype(np.int64)
    if isinstance(ids, range):
        return np.arange(ids.start, ids.stop, ids.step, dtype=np.int64)
    ids = [ids] if isinstance(ids, str | int | np.integer) else list(ids)
    if all(issubclass(kind, str | os.PathLike) for kind in set(map(type, ids))):
        return np.array(list(map(str, ids)), object)
    if all(isinstance(id, int | np.integer) and -(2**63) <= id < 2**63 for id in ids):
        return np.array(ids, np.int64)
    raise InputError(f"Ids must be all strings or all 64-bit integers. Received: {ids[:3]}")


def _are_lists_of_names(labels: Labels) -> bool:
    if any(issubclass(kind, str) for kind in set(map(type, labels))):
        return False
    kinds = set(map(type, itertools.chain.from_iterable(labels)))
    return all(issubclass(kind, str) for kind in kinds)
