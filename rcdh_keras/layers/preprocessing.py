"""Layers that scale a backbone's pixels or a head's features."""

from typing import Any

import keras
from keras import ops

from rcdh_keras.backend import Tensor

_SMALLEST_BATCH_WITH_STATISTICS = 8


@keras.saving.register_keras_serializable("rcdh_keras")
class ApplicationPreprocessing(keras.layers.Layer):
    """Runs `keras.applications.<family>.preprocess_input`; unlike a `Lambda`, it loads safely."""

    def __init__(self, family: str, **kwargs: Any) -> None:
        super().__init__(**kwargs | {"dtype": "float32"})
        self.family = family

    def call(self, pixels: Tensor) -> Tensor:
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

    def call(self, pixels: Tensor) -> Tensor:
        return pixels - self.mean


def signed_root(features: Tensor) -> Tensor:
    """The square root with the sign kept, smooth at zero. It tames a few very large features."""
    return features * ops.rsqrt(ops.abs(features) + 1e-3)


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

    def call(self, inputs: Tensor, training: bool = False) -> Tensor:
        mean, variance = ops.copy(self.mean), ops.copy(self.variance)
        if training and self.trainable:
            count = ops.cast(ops.shape(inputs)[0], "float32")
            batch_mean, batch_variance = ops.moments(inputs, [0])
            weight = self.decay * (earlier := ops.copy(self.weight)) + count
            share, shift = count / weight, batch_mean - mean
            moved = (1 - share) * (variance + share * shift**2) + share * batch_variance
            finite = ops.all(ops.isfinite(moved))
            mean = ops.stop_gradient(ops.where(finite, mean + share * shift, mean))
            variance = ops.stop_gradient(ops.where(finite, moved, variance))
            self.mean.assign(mean)
            self.variance.assign(variance)
            self.weight.assign(ops.where(finite, weight, earlier))
            if self.per_unit:
                enough = count >= _SMALLEST_BATCH_WITH_STATISTICS
                mean = ops.where(enough, batch_mean, mean)
                variance = ops.where(enough, batch_variance, variance)
        variance = variance + 1e-3 if self.per_unit else ops.mean(variance)
        return (inputs - mean) * ops.rsqrt(ops.where(variance > 0, variance, 1.0))

    def compute_output_shape(self, input_shape: tuple[Any, ...]) -> tuple[Any, ...]:
        return input_shape

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"decay": self.decay, "per_unit": self.per_unit}
