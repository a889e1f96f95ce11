"""Refuses what is no label, in a step that may be compiled."""

import tensorflow as tf

from rcdh_keras.data.labelling.states import UNKNOWN
from rcdh_keras.errors import InputError

NO_LABELS = (
    "Labels must be multi-hot, with a column of 0 or 1 for each label; or one whole class number "
    "a photo, from 0 to under the number of classes. -1 is unknown, not absent, so some must be 0. "
    "Turn lists or several columns of class numbers into multi-hot labels, as "
    "keras.layers.CategoryEncoding does."
)
_FEWEST_TO_TELL = 16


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
