"""The models of `keras.applications`, each with its own preprocessing inside."""

import inspect
import warnings
from typing import Any

import keras
import numpy as np

from rcdh_keras.backbones.weights_file import with_weights
from rcdh_keras.errors import InputError
from rcdh_keras.layers.preprocessing import ApplicationPreprocessing

_MOBILENET_WIDTHS = (1.0, 0.75, 0.5, 0.35, 0.25, 1.3, 1.4)
_IMAGENET_DEVIATIONS = (0.229, 0.224, 0.225)


def by_title() -> dict[str, tuple[str, Any]]:
    """Each model's family, and the function that makes it."""
    known = {
        title: (family, make)
        for family, module in inspect.getmembers(keras.applications, inspect.ismodule)
        for title, make in inspect.getmembers(module, inspect.isfunction)
        if title[0].isupper()
    }
    for title in ("MobileNetV3Small", "MobileNetV3Large"):  # Their module does not list them.
        known[title] = "mobilenet_v3", getattr(keras.applications, title)
    return known


def application(title: str, weights: str | None, size: int, **options: Any) -> keras.Model:
    family, make = by_title()[title]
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
            network = with_weights(makers, title, str(weights))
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
    return keras.Model(pixels, network(ApplicationPreprocessing(family)(pixels)), name=title)


def _scale_as_for_imagenet(network: keras.Model, title: str) -> None:
    """Keras divides EfficientNet's input once more, but only if it fetched the weights itself."""
    norm = next(layer for layer in network.layers if isinstance(layer, keras.layers.Normalization))
    mean, variance, *count = norm.get_weights()
    if not np.allclose(variance, _IMAGENET_DEVIATIONS, atol=1e-3):
        warnings.warn(
            f"The weights file lacks the input statistics of Keras's ImageNet {title}, but inputs "
            "are scaled as for those weights. If it was trained from random weights, give the "
            "whole model as a .keras file instead.",
            stacklevel=5,
        )
    norm.set_weights([mean, variance * _IMAGENET_DEVIATIONS, *count])
    norm.finalize_state()
