"""VGG-F, the paper's network, from MatConvNet's file.

Reference: Chatfield, Simonyan, Vedaldi and Zisserman, "Return of the Devil in the Details", 2014.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import keras
import numpy as np
import scipy.io

from rcdh_keras.backbones.records import Record
from rcdh_keras.errors import InputError
from rcdh_keras.layers.local_response_norm import LocalResponseNorm
from rcdh_keras.layers.preprocessing import MeanImage

SIZE = 224


# Reads a plain chain of layers as MatConvNet saves it, in its older layouts too.


class Step(NamedTuple):
    kind: str  # "conv", "relu", "lrn" or "pool".
    shape: tuple[int, ...] = ()  # Of the kernel or the window, without sides of one.
    stride: int = 1
    pad: tuple[int, ...] = (0, 0, 0, 0)  # Top, bottom, left, right.
    values: tuple[Any, ...] = ()  # The kernel and bias, or the four constants of "lrn".


def read(file: str) -> tuple[list[Step], np.ndarray]:
    """The layers that act at test time, and the mean RGB image or colour."""
    try:
        stored = scipy.io.loadmat(file, simplify_cells=True)
    except NotImplementedError:
        raise InputError(
            f"--weights: {file} is in MATLAB's format 7.3. Save it with -v7."
        ) from None
    except Exception as error:  # SciPy has no one type for a damaged file.
        raise InputError(f"--weights: {file} is not a whole .mat file ({error}).") from None
    try:
        net = stored.get("net", stored)
        mean = net.get("meta", net)["normalization"]["averageImage"]
        steps = [_step(layer) for layer in net["layers"] if layer["type"] != "dropout"]
        return steps, np.asarray(mean, np.float32)
    except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"--weights: {file} is not a MatConvNet network with `layers` and "
            f"`normalization.averageImage` ({error!r})."
        ) from None


def _step(layer: dict[str, Any]) -> Step:
    kind = layer["type"]
    if kind in ("lrn", "normalize"):
        size, *constants = np.asarray(layer["param"], float).tolist()
        return Step("lrn", values=(int(size), *constants))
    if kind not in ("conv", "pool"):
        return Step("leaky relu" if layer.get("leak") else kind)
    (stride,) = set(np.ravel(layer.get("stride", 1)).astype(int).tolist())
    pad = tuple(np.broadcast_to(layer.get("pad", 0), 4).astype(int).tolist())
    if kind == "pool":
        window = tuple(np.broadcast_to(layer["pool"], 2).astype(int).tolist())
        return Step("pool" if layer.get("method", "max") == "max" else "mean", window, stride, pad)
    kernel, bias = layer["weights"] if "weights" in layer else (layer["filters"], layer["biases"])
    return Step("conv", kernel.shape, stride, pad, (kernel, bias))


# VGG-F, the paper's network, up to the ReLU of its second dense layer.


_RELU, _NORM, _POOL = Step("relu"), Step("lrn", values=(5, 2, 1e-4, 0.75)), Step("pool", (3, 3), 2)
_SMALL = Step("conv", (3, 3, 256, 256), pad=(1,) * 4), _RELU
_STEPS = (
    *(Step("conv", (11, 11, 3, 64), 4), _RELU, _NORM, _POOL._replace(pad=(0, 1, 0, 1))),
    *(Step("conv", (5, 5, 64, 256), pad=(2,) * 4), _RELU, _NORM, _POOL),
    *(*_SMALL * 3, _POOL),
    *(Step("conv", (6, 6, 256, 4096)), _RELU, Step("conv", (4096, 4096)), _RELU),
)
_CONVOLUTIONS = 5


def with_weights(_record: Record, file: str | None, size: int) -> keras.Model:
    """With the weights, padding and constants of MatConvNet's `file`, or else at random."""
    if size != SIZE:
        raise InputError(f"vgg_f takes {SIZE} pixels a side, not {size}. Leave out --image-size.")
    if file == "imagenet":
        raise InputError(
            "vgg_f does not fetch its weights. Download imagenet-vgg-f.mat from "
            "https://www.vlfeat.org/matconvnet/pretrained/ and give it with --weights."
        )
    if file is None:
        return _network(_STEPS)
    steps, mean = read(file)
    steps = steps[: len(_STEPS)]
    wrong = InputError(f"--weights: {file} holds another network than VGG-F (imagenet-vgg-f.mat).")
    if [step[:3] for step in steps] != [step[:3] for step in _STEPS]:
        raise wrong
    try:
        network = _network(steps)
        trained = [array for step in steps if step.kind == "conv" for array in step.values]
        image, *weights = network.weights
        image.assign(np.broadcast_to(mean, image.shape))
        for weight, array in zip(weights, trained, strict=True):
            weight.assign(array.reshape(weight.shape))
    except ValueError:
        raise wrong from None
    return network


def _network(steps: Sequence[Step]) -> keras.Model:
    pixels = keras.Input((SIZE, SIZE, 3), name="pixels")
    x, number = MeanImage(name="mean")(pixels), 0
    for step in steps:
        number += step.kind == "conv"
        name = f"{step.kind}{number}"
        if any(step.pad):  # Zeros serve for pooling too, since it follows a ReLU.
            x = keras.layers.ZeroPadding2D((step.pad[:2], step.pad[2:]), name=f"{name}_pad")(x)
        if step.kind == "relu":
            x = keras.layers.ReLU(name=name)(x)
        elif step.kind == "lrn":
            x = LocalResponseNorm(*step.values, name=name)(x)
        elif step.kind == "pool":
            x = keras.layers.MaxPooling2D(step.shape, step.stride, name=name)(x)
        elif number <= _CONVOLUTIONS:
            x = keras.layers.Conv2D(step.shape[-1], step.shape[:2], step.stride, name=name)(x)
        else:
            x = keras.layers.Flatten(name=f"flat{number}")(x)
            x = keras.layers.Dense(step.shape[-1], name=f"fc{number}")(x)
    return keras.Model(pixels, x, name="vgg_f")
