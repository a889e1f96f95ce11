"""Takes the inputs and the labels out of the dicts and lists that pipelines wrap them in."""

from typing import Any

import keras

from rcdh_keras.errors import InputError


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
