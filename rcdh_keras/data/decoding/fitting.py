"""Gives a batch of images the size and the channels that a network takes."""

from keras import ops

from rcdh_keras.backend import Tensor
from rcdh_keras.data.decoding.conventions import BILINEAR, Size, sides
from rcdh_keras.errors import InputError

_LUMA = (0.299, 0.587, 0.114)  # ITU-R 601, as in Pillow and in Keras's own loaders.


def require_image_shape(shape: tuple[int | None, ...]) -> None:
    if len(shape) != 4 or shape[3] not in (1, 3):
        raise InputError(
            "Images must be [batch, height, width, 3] in RGB, or [batch, height, width, 1] in "
            f"grey. Received: {shape}. Put the channels last, and drop any alpha channel."
        )


def with_channels(images: Tensor, channels: int) -> Tensor:
    require_image_shape(tuple(images.shape))
    if images.shape[3] == channels:
        return images
    if channels == 1:
        return ops.sum(images * ops.array(_LUMA), 3, keepdims=True)
    return ops.concatenate([images] * channels, 3)


def resized(images: Tensor, size: Size, version: int) -> Tensor:
    """As the decoder of this version resizes, in two products, which any back end can compile."""
    rows, columns = (_weights(ops.shape(images)[at + 1], sides(size)[at], version) for at in (0, 1))
    fitted = ops.einsum("xw,nywc->nyxc", columns, ops.einsum("yh,nhwc->nywc", rows, images))
    return ops.reshape(ops.clip(ops.round(fitted), 0, 255), [-1, *sides(size), images.shape[3]])


def _weights(length: int | Tensor, size: int, version: int) -> Tensor:
    """`[size, length]`: Keys's cubic with a = -0.5, or a triangle, widened when shrinking."""
    step = ops.cast(length, "float32") / size
    centres = (ops.arange(size, dtype="float32")[:, None] + 0.5) * step
    places = ops.cast(ops.arange(length, dtype="int32"), "float32") + 0.5
    x = ops.abs(places - centres) / ops.maximum(step, 1)
    near, far = (1.5 * x - 2.5) * x**2 + 1, ((2.5 - 0.5 * x) * x - 4) * x + 2
    if version == BILINEAR:
        near, far = 1 - x, 0 * x
    weights = ops.where(x < 1, near, ops.where(x < 2, far, 0))
    return weights / ops.sum(weights, 1, keepdims=True)
