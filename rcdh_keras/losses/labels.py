"""Labels are multi-hot, `[batch, labels]`, or class numbers, `[batch]` or `[batch, 1]`.

In both, -1 is unknown.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from rcdh_keras.data.labelling.labels import UNKNOWN
from rcdh_keras.errors import InputError, require_integer, require_number, some
from rcdh_keras.losses.pairs import not_self, products, require_same_width

_LEFT_OUT = -1e9  # As a logit.
NO_LABELS = (
    "Labels must be multi-hot, with a column of 0 or 1 for each label; or one whole class number "
    "a photo, from 0 to under the number of classes. -1 is unknown, not absent, so some must be 0. "
    "Turn lists or several columns of class numbers into multi-hot labels, as "
    "keras.layers.CategoryEncoding does."
)
_FEWEST_TO_TELL = 16
LabelWeights = dict[int, float]  # By column. A label that is not listed weighs 1.


def tags_of(labels: tf.Tensor) -> tf.Tensor:
    """Multi-hot labels with 0 for each that is unknown."""
    return tf.maximum(labels, 0)


def known(labels: tf.Tensor) -> tf.Tensor:
    return tf.cast(labels != UNKNOWN, labels.dtype)


def any_known(labels: tf.Tensor) -> tf.Tensor:
    """For each sample, 1 or 0."""
    return tf.reduce_max(known(_in_columns(labels)), 1)


def known_logits(logits: tf.Tensor, labels: tf.Tensor) -> tf.Tensor:
    """A softmax over these leaves out the unknown labels."""
    return tf.where(labels == UNKNOWN, tf.cast(_LEFT_OUT, logits.dtype), logits)


def common_labels(labels: tf.Tensor, others: tf.Tensor | None = None) -> tf.Tensor:
    """How many labels each sample is known to share with each other.

    One column of zeros and ones is one label, which a sample has or lacks.
    """
    if len(labels.shape) == 2 and labels.shape[1] != 1:
        return products(tags_of(labels), None if others is None else tags_of(others))
    column, row = _in_columns(labels), tf.reshape(labels if others is None else others, [-1])
    classes = len(labels.shape) == 1 or tf.reduce_max(row) > 1
    alike = tf.cast(column == row, labels.dtype) * known(row)
    return tf.where(classes, alike, tags_of(column) * tags_of(row))


def known_pairs(labels: tf.Tensor, others: tf.Tensor | None = None) -> tf.Tensor:
    """1 for each pair that counts, and 0 where an unknown label leaves its relevance open."""
    first, second = _in_columns(labels), _in_columns(labels if others is None else others)

    def pairs() -> tf.Tensor:
        compared = products(known(first), known(second)) > 0
        open = products(tags_of(first), 1 - known(second))
        open += products(1 - known(first), tags_of(second))
        return tf.cast(compared & (open == 0), labels.dtype)

    all_pairs = tf.ones([tf.shape(first)[0], tf.shape(second)[0]], labels.dtype)
    has_unknown = tf.reduce_any(first == UNKNOWN) | tf.reduce_any(second == UNKNOWN)
    return tf.stop_gradient(tf.cond(has_unknown, pairs, lambda: all_pairs))


def known_others(labels: tf.Tensor) -> tf.Tensor:
    """`known_pairs`, without a sample's pair with itself."""
    return known_pairs(labels) * not_self(labels)


def are_classes(labels: tf.Tensor, width: int) -> bool:
    return labels.shape[1:] in ([], [1]) and width != 1


def multi_hot(labels: tf.Tensor, width: int, name: str) -> tf.Tensor:
    """With `width` columns, as the values called `name` have."""
    if are_classes(labels, width):
        classes = _in_columns(labels)
        return tf.where(classes == UNKNOWN, classes, one_hot(classes, width))
    require_same_width(labels := _in_columns(labels), tf.TensorSpec([None, width]), name)
    return labels


def one_hot(classes: tf.Tensor, width: int) -> tf.Tensor:
    numbers = tf.cast(tf.reshape(classes, [-1, 1]), tf.float32)
    return tf.cast(numbers == tf.range(width, dtype=tf.float32), classes.dtype)


def _in_columns(labels: tf.Tensor) -> tf.Tensor:
    return labels[:, None] if len(labels.shape) == 1 else labels


# Refuses what is no label, in a step that may be compiled.


def are_labels(labels: tf.Tensor, classes: int | None = None) -> tf.Tensor:
    """Shares between 0 and 1 pass, as mixup makes them.

    Args:
        classes: How many there are, if that is known.
    """
    if len(labels.shape) not in (1, 2):
        raise InputError(f"{NO_LABELS} Received: shape {labels.shape}")
    are_states = tf.reduce_all((labels >= UNKNOWN) & (labels <= 1))
    if labels.shape[1:] not in ([], [1]):
        # Where -1 stands for absent, masking it would leave nothing to tell photos apart by.
        are_signs = tf.reduce_all(tf.abs(labels) == 1) & tf.reduce_any(labels == UNKNOWN)
        photos = tf.math.count_nonzero(tf.reduce_any(labels == 1, 1))
        return are_states & ~(are_signs & (photos >= _FEWEST_TO_TELL))
    if classes == 1:
        return are_states
    is_class = (labels >= UNKNOWN) & (labels < (classes or float("inf")))
    are_classes = tf.reduce_all(is_class & (labels == tf.round(labels)))
    return are_classes | are_states if len(labels.shape) == 2 and not classes else are_classes


def checked(values: tf.Tensor, is_sound: tf.Tensor, message: str) -> tf.Tensor:
    """`values`, or an error. XLA drops the assertion, so its callers must mark their result too."""
    if tf.executing_eagerly():
        if not is_sound:
            raise InputError(message)
        return values
    with tf.control_dependencies([tf.debugging.Assert(is_sound, [message])]):
        return tf.identity(values)


# Weights for photos, and for labels. A photo weighs as much as its heaviest label.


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
