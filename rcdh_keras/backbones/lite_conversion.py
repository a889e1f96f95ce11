"""Converts a part of a model to a LiteRT model."""

import contextlib
import io
import math
import re
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from rcdh_keras.backbones.freezing import freeze
from rcdh_keras.quiet import without_standard_error

_MOST_WEIGHTS = 150_000_000  # The converter holds them many times over.


class NotConvertibleError(Exception):
    """LiteRT lacks an operation, or computes something else."""


def converted(
    model: keras.Model,
    call: Callable[[tf.Tensor], Any],
    shape: list[int | None],
    calibration: Iterable[np.ndarray] | None = None,
    with_backbone: bool = True,
    dynamic_range: bool = False,
) -> bytes:
    """`call`, which uses `model`, as a model with one input of this shape."""
    if sum(math.prod(weight.shape) for weight in model.weights) > _MOST_WEIGHTS:
        raise NotConvertibleError(f"it has over {_MOST_WEIGHTS // 10**6} million weights")
    unused = set(map(id, () if with_backbone or not model.backbone else model.backbone.variables))
    variables = [variable for variable in model.variables if id(variable) not in unused]
    function = freeze(model, call, tf.TensorSpec(shape, name="inputs"), variables)
    try:
        with (
            without_standard_error(),
            contextlib.redirect_stdout(io.StringIO()),
            warnings.catch_warnings(action="ignore"),
        ):
            converter = tf.lite.TFLiteConverter.from_concrete_functions([function], tf.Module())
            if calibration is not None or dynamic_range:
                converter.optimizations = [tf.lite.Optimize.DEFAULT]
            if calibration is not None:
                converter.representative_dataset = lambda: ([one[None]] for one in calibration)
            return bytes(converter.convert())
    except Exception as error:  # The converter's own class of errors is private.
        lacking = re.search(r"TF Select ops: (.*)|Custom ops: (.*)", str(error))
        cause = f"it lacks {lacking[1] or lacking[2]}" if lacking else str(error)[:200]
        raise NotConvertibleError(cause) from error
