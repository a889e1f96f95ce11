"""Labels are multi-hot, `[batch, labels]`, or class numbers, `[batch]` or `[batch, 1]`."""

import tensorflow as tf

from rcdh_keras.losses.pairs import products, require_same_width


def tags_of(labels: tf.Tensor) -> tf.Tensor:
    """Multi-hot labels with 0 for each that is unknown. Class numbers stay as they are."""
    is_signed = labels.dtype.is_floating or (
        labels.dtype.is_integer and not labels.dtype.is_unsigned
    )
    return tf.maximum(labels, 0) if is_signed and labels.shape[1:] not in ([], [1]) else labels


def common_labels(labels: tf.Tensor, others: tf.Tensor | None = None) -> tf.Tensor:
    """How many labels each sample shares with each other.

    One column of zeros and ones is one label, which a sample has or lacks.
    """
    if len(labels.shape) == 2 and labels.shape[1] != 1:
        return products(tags_of(labels), None if others is None else tags_of(others))
    column, row = (
        tf.reshape(labels, [-1, 1]),
        tf.reshape(labels if others is None else others, [-1]),
    )
    classes = len(labels.shape) == 1 or tf.reduce_max(row) > 1
    return tf.where(classes, tf.cast(column == row, labels.dtype), column * row)


def are_classes(labels: tf.Tensor, width: int) -> bool:
    return labels.shape[1:] in ([], [1]) and width != 1


def multi_hot(labels: tf.Tensor, width: int, name: str) -> tf.Tensor:
    """With `width` columns, as the values called `name` have."""
    if are_classes(labels, width):
        hot = one_hot(labels, width)
        message = f"Class numbers must be whole and from 0 to {width - 1}."
        tf.debugging.assert_positive(tf.reduce_sum(hot, 1), message)
        return hot
    labels = labels[:, None] if len(labels.shape) == 1 else labels
    require_same_width(labels, tf.TensorSpec([None, width]), name)
    return labels


def one_hot(classes: tf.Tensor, width: int) -> tf.Tensor:
    numbers = tf.cast(tf.reshape(classes, [-1, 1]), tf.float32)
    return tf.cast(numbers == tf.range(width, dtype=tf.float32), classes.dtype)
