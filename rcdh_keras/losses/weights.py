"""Weights for photos, and for labels. A photo weighs as much as its heaviest label."""

from collections.abc import Mapping, Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from rcdh_keras.errors import InputError, require_integer, require_number, some

LabelWeights = dict[int, float]  # By column. A label that is not listed weighs 1.


def one_a_photo(weights: Any) -> tf.Tensor:
    weights = keras.ops.convert_to_tensor(weights)
    if weights.shape.rank and any(size != 1 for size in weights.shape[1:]):
        raise InputError(
            "`sample_weight` must have one number a photo, since the losses compare whole photos. "
            f"Received: shape {weights.shape}. To weigh labels, give HashingModel's fit "
            "`class_weight`, or one of our losses `label_weights`."
        )
    return tf.reshape(tf.cast(weights, tf.float32), [-1])


def by_column(
    weights: Any, argument: str, width: int | None = None, names: Sequence[str] = ()
) -> LabelWeights:
    """`weights` has one number for each label, or maps some columns or `names` to theirs."""
    if weights is None:
        return {}
    if not isinstance(weights, Mapping):
        if np.ndim(weights) != 1 or len(weights) != (width or len(weights)):
            raise InputError(
                f"`{argument}` must be a dict from labels to weights, or one weight for each "
                f"label. Received: {str(weights)[:200]}"
            )
        weights = dict(enumerate(np.asarray(weights).tolist()))
    found = {}
    for label, weight in weights.items():
        if isinstance(label, str) and label not in names:
            known = f"Its names are {some(names)}." if names else "Give the column's number."
            raise InputError(f"`{argument}`: the model knows no label {label!r}. {known}")
        column = names.index(label) if isinstance(label, str) else label
        column = require_integer(f"a label of {argument}", column, 0, width and width - 1)
        found[column] = require_number(f"{argument}[{label!r}]", weight, 0)
    return found


def photo_weights(labels: tf.Tensor, weights: LabelWeights) -> tf.Tensor:
    """For multi-hot labels or class numbers. A photo without labels weighs 1."""
    labels, listed = tf.cast(labels, tf.float32), max(weights) + 1
    if labels.shape[1:] == [] or (labels.shape[1:] == [1] and listed > 1):
        each = [weights.get(column, 1.0) for column in range(listed + 1)]
        return tf.gather(
            each, tf.clip_by_value(tf.cast(tf.reshape(labels, [-1]), tf.int32), 0, listed)
        )
    if listed > labels.shape[1]:
        raise InputError(f"There are weights for {listed} labels, and {labels.shape[1]} labels.")
    each = [weights.get(column, 1.0) for column in range(labels.shape[1])]
    return tf.where(tf.reduce_any(labels > 0, 1), tf.reduce_max(tf.sign(labels) * each, 1), 1.0)
