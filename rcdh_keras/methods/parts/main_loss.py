"""Makes any Keras loss of `(labels, u)` serve as a method's main loss."""

from collections.abc import Callable
from typing import Any

import keras
import tensorflow as tf

from rcdh_keras.errors import InputError
from rcdh_keras.losses import PhotoLoss
from rcdh_keras.losses.weights import photo_weights
from rcdh_keras.methods.parts.plugin_checks import require_no_weights

PerSample = Callable[[tf.Tensor, tf.Tensor], tf.Tensor]


def per_sample(loss: Any) -> PerSample:
    """Its values before the mean over the batch. The model takes that, for all replicas at once."""
    if isinstance(loss, type) or not callable(loss):
        raise InputError(
            "The loss must be one keras.losses.Loss object, or a function of (labels, u), such as "
            f"loss=MyLoss(). Received: {loss!r}"
        )
    stock = type(loss).__call__ in (keras.losses.Loss.__call__, PhotoLoss.__call__)

    def values(labels: tf.Tensor, u: tf.Tensor) -> tf.Tensor:
        # As Keras names them. TensorFlow adds gradients up by name, which shows in the rounding.
        with keras.name_scope(loss.name if stock else "loss"):
            found = tf.cast(loss.call(labels, u) if stock else loss(labels, u), tf.float32)
        if stock and loss.reduction == "sum":
            found *= tf.cast(tf.size(found), tf.float32)
        require_no_weights(loss)  # Only now are any layers in it built.
        others = list(range(1, found.shape.rank or 0))
        found = tf.reduce_mean(found, others) if others else found
        weights = loss.label_weights if stock and isinstance(loss, PhotoLoss) else None
        return found * photo_weights(labels, weights) if weights else found

    return values


def input_of(loss: Any) -> str:
    """Some of our losses take a layer's output in place of `u`, and say so."""
    return str(getattr(loss, "takes", "u"))
