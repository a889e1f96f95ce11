"""Layers that scale a backbone's pixels or a head's features."""

from typing import Any

import keras
import tensorflow as tf

_SMALLEST_BATCH_WITH_STATISTICS = 8


@keras.saving.register_keras_serializable("rcdh_keras")
class ApplicationPreprocessing(keras.layers.Layer):
    """Runs `keras.applications.<family>.preprocess_input`; unlike a `Lambda`, it loads safely."""

    def __init__(self, family: str, **kwargs: Any) -> None:
        super().__init__(**kwargs | {"dtype": "float32"})
        self.family = family

    def call(self, pixels: tf.Tensor) -> tf.Tensor:
        return getattr(keras.applications, self.family).preprocess_input(pixels)

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"family": self.family}


@keras.saving.register_keras_serializable("rcdh_keras")
class MeanImage(keras.layers.Layer):
    """Subtracts a whole image. It is a weight, which `Normalization` would put in its config."""

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs | {"dtype": "float32"})

    def build(self, pixels_shape: tuple[Any, ...]) -> None:
        grey = keras.initializers.Constant(127.5)
        self.mean = self.add_weight(pixels_shape[1:], grey, trainable=False, name="mean")

    def call(self, pixels: tf.Tensor) -> tf.Tensor:
        return pixels - self.mean


def signed_root(features: tf.Tensor) -> tf.Tensor:
    """The square root with the sign kept, smooth at zero. It tames a few very large features."""
    return features * tf.math.rsqrt(tf.abs(features) + 1e-3)


@keras.saving.register_keras_serializable("rcdh_keras")
class Standardize(keras.layers.Layer):
    """Centres and scales by running statistics, in float32.

    Unlike `BatchNormalization`, the statistics are right from the first batch on, weigh a batch by
    its size, survive a batch of one, and ignore a batch that overflowed.

    Args:
        decay: How much of the earlier batches' weight is kept at each step.
        per_unit: Scale each unit alone and train through the batch's statistics, as batch norm
            does. Otherwise all units share one scale, which keeps their relative sizes.
    """

    def __init__(self, decay: float, per_unit: bool, **kwargs: Any) -> None:
        super().__init__(**kwargs | {"dtype": "float32"})
        self.decay, self.per_unit = decay, per_unit

    def build(self, input_shape: tuple[Any, ...]) -> None:
        state = {"trainable": False, "aggregation": "mean"}
        self.mean = self.add_weight(input_shape[-1:], "zeros", name="mean", **state)
        self.variance = self.add_weight(input_shape[-1:], "ones", name="variance", **state)
        self.weight = self.add_weight((), "zeros", name="weight", **state)

    def call(self, inputs: tf.Tensor, training: bool = False) -> tf.Tensor:
        mean, variance = tf.identity(self.mean), tf.identity(self.variance)
        if training and self.trainable:
            count = tf.cast(tf.shape(inputs)[0], tf.float32)
            batch_mean, batch_variance = tf.nn.moments(inputs, 0)
            weight = self.decay * tf.identity(self.weight) + count
            share, shift = count / weight, batch_mean - mean
            moved = (1 - share) * (variance + share * shift**2) + share * batch_variance
            finite = tf.reduce_all(tf.math.is_finite(moved))
            mean = tf.stop_gradient(tf.where(finite, mean + share * shift, mean))
            variance = tf.stop_gradient(tf.where(finite, moved, variance))
            self.mean.assign(mean)
            self.variance.assign(variance)
            self.weight.assign(tf.where(finite, weight, self.weight))
            if self.per_unit:
                enough = count >= _SMALLEST_BATCH_WITH_STATISTICS
                mean = tf.where(enough, batch_mean, mean)
                variance = tf.where(enough, batch_variance, variance)
        variance = variance + 1e-3 if self.per_unit else tf.reduce_mean(variance)
        return (inputs - mean) * tf.math.rsqrt(tf.where(variance > 0, variance, 1.0))

    def compute_output_shape(self, input_shape: tuple[Any, ...]) -> tuple[Any, ...]:
        return input_shape

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"decay": self.decay, "per_unit": self.per_unit}
