"""VGG-F, the paper's network, up to the ReLU of its second dense layer.

Reference: Chatfield, Simonyan, Vedaldi and Zisserman, "Return of the Devil in the Details", 2014.
"""

from collections.abc import Sequence

import keras
import numpy as np

from rcdh_keras.backbones import matconvnet
from rcdh_keras.backbones.matconvnet import Step
from rcdh_keras.errors import InputError
from rcdh_keras.layers.local_response_norm import LocalResponseNorm
from rcdh_keras.layers.mean_image import MeanImage

SIZE = 224
_RELU, _NORM, _POOL = Step("relu"), Step("lrn", values=(5, 2, 1e-4, 0.75)), Step("pool", (3, 3), 2)
_SMALL = Step("conv", (3, 3, 256, 256), pad=(1,) * 4), _RELU
_STEPS = (
    *(Step("conv", (11, 11, 3, 64), 4), _RELU, _NORM, _POOL._replace(pad=(0, 1, 0, 1))),
    *(Step("conv", (5, 5, 64, 256), pad=(2,) * 4), _RELU, _NORM, _POOL),
    *(*_SMALL * 3, _POOL),
    *(Step("conv", (6, 6, 256, 4096)), _RELU, Step("conv", (4096, 4096)), _RELU),
)
_CONVOLUTIONS = 5


def vgg_f(file: str | None, size: int) -> keras.Model:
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
    steps, mean = matconvnet.read(file)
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
