"""Backbones take pixels from 0 to 255 and give features; their preprocessing is inside."""

import inspect
import os
import re
import warnings
from pathlib import Path
from typing import Any

import keras
import numpy as np

from rcdh_keras.errors import InputError, require_integer
from rcdh_keras.layers.application_preprocessing import ApplicationPreprocessing
from rcdh_keras.models import efficientnet_lite
from rcdh_keras.models.freezing import nested_layers

_MOBILENET_WIDTHS = (1.0, 0.75, 0.5, 0.35, 0.25, 1.3, 1.4)
_IMAGENET_DEVIATIONS = (0.229, 0.224, 0.225)


def backbone(
    name: str = "efficientnet_lite0",
    weights: str | os.PathLike[str] | None = "imagenet",
    image_size: int = 224,
    **options: Any,
) -> keras.Model:
    """A frozen, pretrained network from `[batch, image_size, image_size, 3]` to features.

    Args:
        name: `"efficientnet_lite0"`, `"efficientnet_lite2"` (extra `lite2`), any model of
            `keras.applications` such as `"VGG16"`, or the path of a `.keras` file.
        weights: `"imagenet"`, a weights file, or `None` for random ones. Keras downloads the
            ImageNet weights of its own models; the Lite ones come from a package.
        image_size: Larger sees more detail. Time grows with its square.
        options: Passed on to the `keras.applications` model, such as `alpha=0.25`.
    """
    image_size = require_integer("image_size", image_size, 1, 2048)
    weights = None if weights is None else os.fspath(weights)
    if weights not in (None, "imagenet") and not Path(str(weights)).is_file():
        raise FileNotFoundError(f"--weights: {weights} does not exist.")
    lite = {_key(known): known for known in efficientnet_lite.VARIANTS}.get(_key(name))
    if lite:
        model = efficientnet_lite.efficientnet_lite(lite, image_size, **options)
        if weights == "imagenet":
            efficientnet_lite.load_imagenet_weights(model)
    elif name.endswith(".keras"):
        if not Path(name).is_file():
            raise FileNotFoundError(f"--backbone: {name} does not exist.")
        model = keras.saving.load_model(name, compile=False)
    else:
        return _application(name, weights, image_size, options)
    if weights not in (None, "imagenet"):
        _with_weights([lambda: model], name, str(weights))
    model.trainable = False
    return model


def unfreeze(network: keras.Model, blocks: int | None) -> None:
    """Make the last `blocks` trainable, or all; batch norm stays frozen."""
    network.trainable = True
    groups: list[list[keras.Layer]] = []
    last_key = None
    for layer in nested_layers(network):
        if isinstance(layer, keras.layers.BatchNormalization):
            layer.trainable = False
        elif layer.weights and len(nested_layers(layer)) == 1:
            # Layers name their block ("block5_conv1", "conv_dw_13"); the others join the last one.
            key = re.search(r".*block_?\d+[a-z]?|\d+", layer.name)
            if not groups or (key and key[0] != last_key):
                groups.append([])
            groups[-1].append(layer)
            last_key = key[0] if key else last_key
    for group in groups[: -require_integer("blocks", blocks, 1)] if blocks is not None else ():
        for layer in group:
            layer.trainable = False


def _application(name: str, weights: str | None, size: int, options: dict[str, Any]) -> keras.Model:
    known = {
        _key(title): (family, title, make)
        for family, module in inspect.getmembers(keras.applications, inspect.ismodule)
        for title, make in inspect.getmembers(module, inspect.isfunction)
        if title[0].isupper()
    }
    for title in ("MobileNetV3Small", "MobileNetV3Large"):  # Their module does not list them.
        known[_key(title)] = "mobilenet_v3", title, getattr(keras.applications, title)
    if _key(name) not in known:
        raise InputError(
            f"There is no backbone {name!r}. Choose {', '.join(efficientnet_lite.VARIANTS)}, a "
            "model of keras.applications such as VGG16 or ResNet50, or a .keras file."
        )
    family, title, make = known[_key(name)]
    options = {"include_top": False, "pooling": "avg", "input_shape": (size, size, 3)} | options
    try:
        if weights in (None, "imagenet"):
            network = make(weights=weights, **options)
        else:
            # A MobileNet's file does not say its width, so try the published ones.
            guess = "alpha" in inspect.signature(make).parameters and "alpha" not in options
            variants = (
                [options | {"alpha": alpha} for alpha in _MOBILENET_WIDTHS] if guess else [options]
            )
            makers = [lambda kw=kw: make(weights=None, **kw) for kw in variants]
            network = _with_weights(makers, title, str(weights))
            if family == "efficientnet":
                _scale_as_for_imagenet(network, title)
    except ValueError as error:
        raise InputError(f"{title}: {error}") from None
    except Exception as error:  # Keras reports a failed download as a bare Exception.
        if weights != "imagenet" or isinstance(error, TypeError):
            raise
        raise InputError(
            f"Could not get the ImageNet weights of {title} ({error}). Download its no-top file "
            "and give it with --weights."
        ) from None
    pixels = keras.Input((size, size, 3), name="pixels")
    model = keras.Model(pixels, network(ApplicationPreprocessing(family)(pixels)), name=title)
    model.trainable = False
    return model


def _scale_as_for_imagenet(network: keras.Model, title: str) -> None:
    """Keras divides EfficientNet's input once more, but only if it fetched the weights itself."""
    norm = next(layer for layer in network.layers if isinstance(layer, keras.layers.Normalization))
    mean, variance, *count = norm.get_weights()
    if not np.allclose(variance, _IMAGENET_DEVIATIONS, atol=1e-3):
        warnings.warn(
            f"The weights file lacks the input statistics of Keras's ImageNet {title}, but inputs "
            "are scaled as for those weights. If it was trained from random weights, give the "
            "whole model as a .keras file instead.",
            stacklevel=4,
        )
    norm.set_weights([mean, variance * _IMAGENET_DEVIATIONS, *count])
    norm.finalize_state()


def _with_weights(makers: list[Any], name: str, file: str) -> keras.Model:
    """The first of the networks that `makers` build which the file fits."""
    causes = []
    for make in makers:
        network = make()
        try:
            with warnings.catch_warnings(action="ignore"):  # One a layer, before the error.
                network.load_weights(file)
        except (ValueError, OSError, KeyError) as error:
            causes.append(str(error).splitlines()[0][:200])
        else:
            return network
    raise InputError(f"--weights: {file} does not fit {name} without its top ({causes[0]})")


def _key(name: str) -> str:
    return re.sub("[-_]", "", name.lower())
