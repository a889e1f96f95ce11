"""EfficientNet-Lite, with ImageNet weights from timm's copy on the hub."""

from typing import Any, NamedTuple

import keras
import numpy as np

from rcdh_keras.backbones.hub_files import WeightsSource, is_hub_copy
from rcdh_keras.backbones.records import LITE0, LITE2, Record
from rcdh_keras.backbones.tensors import Tensors
from rcdh_keras.backbones.weights_file import loaded


class Variant(NamedTuple):
    widths: tuple[int, ...]
    depths: tuple[int, ...]


VARIANTS = {
    "efficientnet_lite0": Variant((16, 24, 40, 80, 112, 192, 320), (1, 2, 2, 3, 3, 4, 1)),
    "efficientnet_lite2": Variant((16, 24, 48, 88, 120, 208, 352), (1, 3, 3, 4, 4, 5, 1)),
}
_RECORDS = {record.name: record for record in (LITE0, LITE2)}
_KERNELS = (3, 3, 5, 3, 5, 5, 3)
_STRIDES = (1, 2, 2, 2, 1, 2, 1)
# Our name for each convolution -> timm's names for it and for its batch norm.
_TIMM = {
    "stem": ("conv_stem", "bn1"),
    "expand": ("conv_pw", "bn1"),
    "depthwise": ("conv_dw", "bn2"),
    "project": ("conv_pwl", "bn3"),
    "top": ("conv_head", "bn2"),
}
_TIMM_FIRST = {"depthwise": ("conv_dw", "bn1"), "project": ("conv_pw", "bn2")}


def with_weights(record: Record, weights: str | None, image_size: int) -> keras.Model:
    """`weights` is `"imagenet"`, a copy of timm's, a Keras file, or None for random ones."""
    model = efficientnet_lite(record.name, image_size)
    if weights != "imagenet" and not is_hub_copy(weights):
        return loaded(model, record.name, weights)
    _load_from_timm(model, record.source)
    return model


def efficientnet_lite(name: str, image_size: int) -> keras.Model:
    """Pixels from 0 to 255 -> 1,280 pooled features, with random weights."""
    variant, record = VARIANTS[name], _RECORDS[name]
    pixels = keras.Input((image_size, image_size, 3), name="pixels")
    x = keras.layers.Rescaling(record.scale, record.offset)(pixels)
    x = _convolve(x, "stem", 32, kernel=3, stride=2)
    blocks = [
        (width, kernel, stride if repeat == 0 else 1)
        for width, depth, kernel, stride in zip(
            variant.widths, variant.depths, _KERNELS, _STRIDES, strict=True
        )
        for repeat in range(depth)
    ]
    for number, (width, kernel, stride) in enumerate(blocks):
        shortcut = x
        if number > 0:
            x = _convolve(x, f"block{number}_expand", 6 * x.shape[-1])
        x = _convolve(x, f"block{number}_depthwise", None, kernel, stride)
        x = _convolve(x, f"block{number}_project", width, activate=False)
        if shortcut.shape == x.shape and stride == 1:
            x = keras.layers.Add(name=f"block{number}_add")([shortcut, x])
    x = _convolve(x, "top", 1280)
    return keras.Model(pixels, keras.layers.GlobalAveragePooling2D()(x), name=name)


def _load_from_timm(model: keras.Model, source: WeightsSource) -> None:
    tensors = Tensors(source)
    depths = enumerate(VARIANTS[model.name].depths)
    places = [f"blocks.{stage}.{repeat}." for stage, depth in depths for repeat in range(depth)]
    for layer in model.layers:
        if not isinstance(layer, keras.layers.Conv2D | keras.layers.DepthwiseConv2D):
            continue
        block, _, part = layer.name.rpartition("_")
        place = places[int(block.removeprefix("block"))] if block else ""
        names = (_TIMM_FIRST if block == "block0" else _TIMM)[part]
        convolution, norm = (place + name for name in names)
        axes = (2, 3, 0, 1) if part == "depthwise" else (2, 3, 1, 0)
        shape = [layer.kernel.shape[axis] for axis in np.argsort(axes)]
        layer.set_weights([tensors.take(f"{convolution}.weight", *shape).transpose(axes)])
        statistics = ("weight", "bias", "running_mean", "running_var")
        model.get_layer(f"{layer.name}_norm").set_weights(
            [tensors.take(f"{norm}.{statistic}", shape[0]) for statistic in statistics]
        )
    tensors.require_all_taken("num_batches_tracked", "classifier.")


def _convolve(
    x: Any, name: str, width: int | None, kernel: int = 1, stride: int = 1, activate: bool = True
) -> Any:
    """Convolution (depthwise if `width` is None), batch norm and ReLU6."""
    shared = {"strides": stride, "padding": "same", "use_bias": False, "name": name}
    if width is None:
        x = keras.layers.DepthwiseConv2D(kernel, **shared)(x)
    else:
        x = keras.layers.Conv2D(width, kernel, **shared)(x)
    x = keras.layers.BatchNormalization(epsilon=1e-3, name=f"{name}_norm")(x)
    return keras.layers.Activation("relu6", name=f"{name}_relu")(x) if activate else x
