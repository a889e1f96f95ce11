"""Reads the batches of any pipeline, and takes their parts out of its dicts and lists."""

import operator
import sys
from collections.abc import Iterator
from typing import Any

import keras

from rcdh_keras.codes import as_array
from rcdh_keras.errors import InputError

_INFINITE_CARDINALITY = -1


def is_dataset(data: Any) -> bool:
    return isinstance(data, keras.utils.PyDataset) or is_tf_data(data) or is_data_loader(data)


def is_tf_data(data: Any) -> bool:
    return _is_a(data, "tensorflow", "data.Dataset")


def is_data_loader(data: Any) -> bool:
    return _is_a(data, "torch", "utils.data.DataLoader")


def _is_a(data: Any, library: str, name: str) -> bool:
    """Without importing the library."""
    module = sys.modules.get(library)
    return module is not None and isinstance(data, operator.attrgetter(name)(module))


def is_endless(dataset: Any) -> bool:
    if isinstance(dataset, keras.utils.PyDataset):
        return dataset.num_batches is None
    return is_tf_data(dataset) and int(dataset.cardinality()) == _INFINITE_CARDINALITY


def each_batch(dataset: Any) -> Iterator[Any]:
    """Once through, as arrays."""
    batches = dataset
    if isinstance(dataset, keras.utils.PyDataset):
        if is_endless(dataset):
            raise InputError("This PyDataset never ends. Give one that has a length.")
        batches = map(dataset.__getitem__, range(dataset.num_batches))
    return (keras.tree.map_structure(as_array, batch) for batch in batches)


def unpacked(batch: Any) -> tuple[Any, Any, Any]:
    """`(inputs, labels, weights)`; the last two may be None."""
    inputs, labels, weights = keras.utils.unpack_x_y_sample_weight(batch)
    return only(inputs), only(labels, "array of labels"), only(weights, "array of weights")


def only(part: Any, kind: str = "input") -> Any:
    if not isinstance(part, dict | list | tuple):
        return part
    if len(part) != 1:
        found = ", ".join(map(repr, part)) if isinstance(part, dict) else len(part)
        raise InputError(
            f"HashingModel takes one {kind}, and was given {found}. Make batches of (inputs, "
            'labels), as with dataset.map(lambda batch: (batch["image"], batch["labels"])).'
        )
    return only(next(iter(part.values() if isinstance(part, dict) else part)), kind)
