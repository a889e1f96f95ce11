"""Labels are multi-hot, `[batch, labels]`, or class numbers, `[batch]` or `[batch, 1]`.

In both, -1 is unknown.
"""

import tensorflow as tf

from rcdh_keras.data.labelling.states import UNKNOWN
from rcdh_keras.losses.pairs import not_self, products, require_same_width

_LEFT_OUT = -1e9  # As a logit.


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
