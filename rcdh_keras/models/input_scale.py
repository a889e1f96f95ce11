"""How a model's images are scaled. Photo files are decoded from 0 to 255."""

import numbers
from typing import Any

import numpy as np
import tensorflow as tf

from rcdh_keras.backbones.freezing import in_float32
from rcdh_keras.data.decoding import pixels
from rcdh_keras.data.decoding.decoders import DECODER_VERSION
from rcdh_keras.data.decoding.image_size import Size
from rcdh_keras.data.decoding.photo_files import probe_photos
from rcdh_keras.errors import InputError
from rcdh_keras.models.own_model import OwnModel
from rcdh_keras.models.tracing import calls_of, has_weights, reached_from

Range = tuple[float, float]
GREY_LEVELS: Range = (0, 255)
STATE_IT = (
    "State the values of black and white that it was trained on, such as (0, 1), (-1, 1) or "
    "(0, 255): give rk.export, rk.open_encoder or RetrievalCallback pixel_range=(0, 1), or rcdh "
    "export --pixel-range 0 1. For any other scaling, put it into the model "
    "(keras.layers.Rescaling, Normalization)."
)
# Scaled or standardised images stay under the first, and mean-subtracted ones go below the second.
LEAST_BRIGHTEST, LEAST_DARKEST = 8, -64
_LEAST_SPAN = 0.25  # Less is the scaling of images with more than 8 bits, or scaling done twice.
_TIMES_STRANGER = 30


def checked_range(stated: Any) -> Range:
    ends = list(stated) if isinstance(stated, tuple | list | np.ndarray) else []
    finite = all(isinstance(end, numbers.Real) and np.isfinite(float(end)) for end in ends)
    if len(ends) != 2 or not finite or ends[0] >= ends[1]:
        raise InputError(
            "`pixel_range` must be the values of black and of white, such as (0, 1). "
            f"Received: {stated!r}"
        )
    return float(ends[0]), float(ends[1])


def scaled(images: tf.Tensor, to: Range) -> tf.Tensor:
    return images if to == GREY_LEVELS else images * ((to[1] - to[0]) / 255) + to[0]


def doubt_about_scale(own: OwnModel, size: Size) -> str | None:
    """None if the model shows that it takes images from 0 to 255; otherwise why it does not.

    It shows that by scaling such images to a usual range before its first weights.
    """
    if own.spec.dtype == tf.uint8:
        return None
    photos = np.stack([pixels.decode(file, size, DECODER_VERSION) for file in probe_photos(2)])
    look = tf.function(lambda images: _inside(own, images), autograph=False)
    with in_float32(own.model):
        (entering, usual), (dimmed, dark), (black, _) = (
            look(tf.constant(photos * light)) for light in (1, 1 / 255, 0)
        )
    if not entering or not all(map(_is_scaled, entering, dimmed, black)):
        return f"{own.model.name} does not scale its images from 0 to 255 itself."
    if usual > _TIMES_STRANGER * max(dark, 1):
        return (
            f"{own.model.name} scales its images itself, but its head was trained on the features "
            "of nearly black ones. They were probably scaled twice."
        )
    return None


def _inside(own: OwnModel, images: tf.Tensor) -> tuple[list[tf.Tensor], tf.Tensor]:
    """What meets the first weights; and how unlike its training features a head finds these."""
    norms = [head.feature_norm for head in own.heads]
    with calls_of(norms) as calls:
        own.from_pixels(images)
    reached = reached_from(images, has_weights)
    entering = [tf.cast(x, tf.float32) for x in reached if any(map(has_weights, x.consumers()))]
    distances = [
        tf.sqrt(tf.reduce_mean(call.outputs[0] ** 2)) * tf.sign(call.layer.weight) for call in calls
    ]
    return entering, tf.reduce_max([0.0, *distances])


def _is_scaled(values: Any, dimmed: Any, black: Any) -> bool:
    span, largest = np.abs(values - black).max(), np.abs(values).max()
    # Clipping or a squashing function also gives small values, but not in proportion.
    in_proportion = np.abs(dimmed - black).max() < span / 100
    centred = np.min(black) < LEAST_DARKEST and largest < 256
    return bool(in_proportion and span > _LEAST_SPAN and (largest < LEAST_BRIGHTEST or centred))
