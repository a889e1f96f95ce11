"""Turns colour images grey, and grey ones into three channels, as a network takes them."""

import tensorflow as tf

from rcdh_keras.errors import InputError

_LUMA = (0.299, 0.587, 0.114)  # ITU-R 601, as in Pillow and in Keras's own loaders.


def require_image_shape(shape: tuple[int | None, ...]) -> None:
    if len(shape) != 4 or shape[3] not in (1, 3):
        raise InputError(
            "Images must be [batch, height, width, 3] in RGB, or [batch, height, width, 1] in "
            f"grey. Received: {shape}. Put the channels last, and drop any alpha channel."
        )


def with_channels(images: tf.Tensor, channels: int) -> tf.Tensor:
    require_image_shape(tuple(images.shape))
    if images.shape[3] == channels:
        return images
    if channels == 1:
        return tf.reduce_sum(images * _LUMA, 3, keepdims=True)
    return tf.concat([images] * channels, 3)
