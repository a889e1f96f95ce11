"""Takes the inputs and the labels out of the dicts and lists that pipelines wrap them in."""

from collections.abc import Iterator
from typing import Any, TypeAlias

import keras
import tensorflow as tf

from rcdh_keras.errors import InputError

Dataset: TypeAlias = tf.data.Dataset | keras.utils.PyDataset


def each_batch(dataset: Dataset) -> Iterator[Any]:
    """Once through, as tensors."""
    if isinstance(dataset, tf.data.Dataset):
        return iter(dataset)
    if dataset.num_batches is None:
        raise InputError("This PyDataset never ends. Give one that has a length.")
    batches = (dataset[at] for at in range(dataset.num_batches))
    return (keras.tree.map_structure(tf.convert_to_tensor, batch) for batch in batches)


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
