"""The forms that the queries and the gallery of a `RetrievalCallback` may have."""

import itertools
from collections.abc import Iterator
from typing import Any, TypeAlias

import keras
import numpy as np
import tensorflow as tf
import xxhash

from rcdh_keras.data import pipeline
from rcdh_keras.data.collection import Collection
from rcdh_keras.data.labelling.labels import multi_hot
from rcdh_keras.errors import InputError

_IMAGES_A_BATCH, _VECTORS_A_BATCH = 32, 2048
Side: TypeAlias = Collection | tf.data.Dataset | tuple[Any, Any]
Batches = Iterator[tuple[Any, np.ndarray]]


def checked(side: Any, role: str) -> Side:
    if isinstance(side, Collection):
        return side
    if isinstance(side, tf.data.Dataset):
        if side.cardinality() == tf.data.INFINITE_CARDINALITY:
            raise InputError(f"`{role}` never ends. Give the dataset without repeat().")
        if isinstance(side.element_spec, tuple) and len(side.element_spec) in (2, 3):
            for _, labels in itertools.islice(batches(side), 1):
                require_labels(labels)
            return side
    elif isinstance(side, tuple | list) and len(side) == 2:
        inputs, labels = side
        counts = {len(array) for array in (*keras.tree.flatten(inputs), labels)}
        if len(counts) > 1 or 0 in counts:
            raise InputError(f"`{role}` needs one row of labels for each input. Rows: {counts}")
        return keras.tree.map_structure(np.asarray, inputs), require_labels(np.asarray(labels))
    raise InputError(
        f"`{role}` must be a Collection, a pair (inputs, labels) of arrays, or a tf.data.Dataset "
        f"of such batches. Received: {str(getattr(side, 'element_spec', type(side)))[:200]}"
    )


def batches(side: Any) -> Batches:
    """Of a dataset or a pair of arrays."""
    if isinstance(side, tf.data.Dataset):
        for inputs, labels, *_ in side:
            first = keras.tree.flatten(inputs)[0]
            # A model with several losses is given the same labels for each.
            labels = keras.tree.flatten(labels)[0].numpy()
            if len(main_input(inputs).shape) < 2 or first.shape[:1] != labels.shape[:1]:
                raise InputError(
                    "RetrievalCallback needs a dataset of batches. Call batch() on it."
                )
            yield inputs, labels
        return
    inputs, labels = side
    step = _VECTORS_A_BATCH if main_input(inputs).ndim == 2 else _IMAGES_A_BATCH
    for start in range(0, len(labels), step):
        rows = slice(start, start + step)
        yield keras.tree.map_structure(lambda x: tf.constant(x[rows]), inputs), labels[rows]  # noqa: B023


def main_input(inputs: Any) -> Any:
    """The images, where labels go in beside them."""
    return max(keras.tree.flatten(inputs), key=lambda x: len(x.shape))


def row_keys(inputs: Any) -> list[str]:
    """For each row of a batch, a hash of its values. For a vector, it is its `Vectors.stamps`."""
    parts = [np.asarray(x) for x in keras.tree.flatten(inputs) if x.dtype != tf.string]
    rows = np.concatenate([part.reshape(len(part), -1) for part in parts], 1, dtype=np.float32)
    return [xxhash.xxh3_64_hexdigest(row.data) for row in np.ascontiguousarray(rows)]


def names_of(side: Side) -> list[str]:
    """Those of its labels, if it has any."""
    if isinstance(side, Collection):
        return side.label_names
    return pipeline.label_names_of(side) if isinstance(side, tf.data.Dataset) else []


def require_labels(labels: np.ndarray) -> np.ndarray:
    (hot,) = multi_hot(labels)
    if hot.ndim != 2 or not ((hot == 0) | (hot == 1)).all():
        raise InputError(
            "RetrievalCallback needs labels of zeros and ones, or class numbers. Score photos "
            "whose labels are all known, or give `labels > 0`."
        )
    return labels
