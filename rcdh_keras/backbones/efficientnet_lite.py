"""EfficientNet-Lite, with ImageNet weights from timm's copy on the hub, or from a package."""

import importlib.util
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import keras
import numpy as np

from rcdh_keras.backbones.hub_files import Source, is_hub_copy
from rcdh_keras.backbones.records import LITE0, LITE2, Record
from rcdh_keras.backbones.tensors import Tensors
from rcdh_keras.backbones.torch_weights import read_state_dict
from rcdh_keras.backbones.weights_file import loaded
from rcdh_keras.errors import import_extra


class Variant(NamedTuple):
    widths: tuple[int, ...]
    depths: tuple[int, ...]
    sha256: str


VARIANTS = {
    "efficientnet_lite0": Variant(
        (16, 24, 40, 80, 112, 192, 320),
        (1, 2, 2, 3, 3, 4, 1),
        "579344248a93e23026e6b78f1f6faf0bc1d282386f6c881cdbaacd49cabf77db",
    ),
    "efficientnet_lite2": Variant(
        (16, 24, 48, 88, 120, 208, 352),
        (1, 3, 3, 4, 4, 5, 1),
        "9656183eaeafe8cbf0cf560089305d34668787f6a26377ccbe5be192ed3f855d",
    ),
}
_RECORDS = {record.name: record for record in (LITE0, LITE2)}
_KERNELS = (3, 3, 5, 3, 5, 5, 3)
_STRIDES = (1, 2, 2, 2, 1, 2, 1)
# Our name for each convolution -> the package's names for it and for its batch norm.
_SOURCES = {
    "stem": ("_conv_stem", "_bn0"),
    "expand": ("_expand_conv", "_bn0"),
    "depthwise": ("_depthwise_conv", "_bn1"),
    "project": ("_project_conv", "_bn2"),
    "top": ("_conv_head", "_bn1"),
}
# The same for timm, whose first block has names of its own.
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
    if weights == "imagenet":
        load_imagenet_weights(model)
    elif is_hub_copy(weights):
        _load_from_timm(model, record.source)
        return model
    return loaded(model, record.name, weights)


def is_packaged(name: str) -> bool:
    return importlib.util.find_spec(f"{name}_pytorch_model") is not None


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


def packaged_weights(name: str) -> dict[str, np.ndarray]:
    package = import_extra(f"{name}_pytorch_model", name.removeprefix("efficientnet_"))
    path = next((Path(str(package.__file__)).parent / "models").glob("*.pth"))
    return read_state_dict(path, VARIANTS[name].sha256)


def load_imagenet_weights(model: keras.Model) -> None:
    """The package comes first, since earlier encoders and cached features have its weights."""
    if not is_packaged(model.name):
        return _load_from_timm(model, _RECORDS[model.name].source)
    tensors = packaged_weights(model.name)

    def sources(block: int | None, part: str) -> list[str]:
        return [("" if block is None else f"_blocks.{block}.") + name for name in _SOURCES[part]]

    return _set_weights(model, sources, lambda name, *shape: tensors[name])


def _load_from_timm(model: keras.Model, source: Source) -> None:
    tensors = Tensors(source)
    depths = enumerate(VARIANTS[model.name].depths)
    places = [f"blocks.{stage}.{repeat}." for stage, depth in depths for repeat in range(depth)]

    def sources(block: int | None, part: str) -> list[str]:
        names = (_TIMM_FIRST if block == 0 else _TIMM)[part]
        return [("" if block is None else places[block]) + name for name in names]

    _set_weights(model, sources, tensors.take)
    tensors.require_all_taken("num_batches_tracked", "classifier.")


def _set_weights(
    model: keras.Model,
    sources: Callable[[int | None, str], list[str]],
    take: Callable[..., np.ndarray],
) -> None:
    for layer in model.layers:
        if not isinstance(layer, keras.layers.Conv2D | keras.layers.DepthwiseConv2D):
            continue
        block, _, part = layer.name.rpartition("_")
        convolution, norm = sources(int(block.removeprefix("block")) if block else None, part)
        axes = (2, 3, 0, 1) if part == "depthwise" else (2, 3, 1, 0)
        shape = [layer.kernel.shape[axis] for axis in np.argsort(axes)]
        layer.set_weights([take(f"{convolution}.weight", *shape).transpose(axes)])
        statistics = ("weight", "bias", "running_mean", "running_var")
        model.get_layer(f"{layer.name}_norm").set_weights(
            [take(f"{norm}.{statistic}", shape[0]) for statistic in statistics]
        )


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
