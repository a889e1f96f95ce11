"""`rk.backbone`. A backbone takes pixels from 0 to 255, so its preprocessing is inside."""

import difflib
import functools
import importlib.util
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import keras

from rcdh_keras.backbones import applications, efficientnet_lite, hub
from rcdh_keras.backbones.keras_file import load_keras_file
from rcdh_keras.backbones.outputs import with_output
from rcdh_keras.backbones.vgg_f import vgg_f
from rcdh_keras.backbones.weights_file import loaded
from rcdh_keras.errors import InputError, require_integer

USUAL_SIZE = 224
Maker = Callable[..., keras.Model]  # Of `weights`, the image size, and any options.
_OWN: dict[str, Maker] = {
    "efficientnet_lite0": functools.partial(efficientnet_lite.with_weights, "efficientnet_lite0"),
    "efficientnet_lite2": functools.partial(efficientnet_lite.with_weights, "efficientnet_lite2"),
    "vgg_f": vgg_f,
}


def backbone(
    name: str | os.PathLike[str] | keras.Model = "efficientnet_lite0",
    weights: str | os.PathLike[str] | None = "imagenet",
    image_size: int | None = None,
    *,
    output: str | int | None = None,
    tokens: str | None = None,
    **options: Any,
) -> keras.Model:
    """A frozen, pretrained network from `[batch, image_size, image_size, 3]` to features.

    Args:
        name: `"efficientnet_lite0"`, `"efficientnet_lite2"` (extra `lite2`), the paper's
            `"vgg_f"`, any model of `keras.applications` such as `"VGG16"`, a KerasHub preset
            (extra `hub`) by its name, `hf://` address or folder, the path of a `.keras` file, or a
            Keras model.
        weights: `"imagenet"` for the network's own, a weights file, or `None` for random ones.
            Keras and KerasHub download theirs; the Lite ones come from a package. `vgg_f` needs
            MatConvNet's file, `imagenet-vgg-f.mat`.
        image_size: By default a preset's own, or 224. Larger sees more detail, and time grows
            with its square.
        output: The key or position of the output to take, if the network has several.
        tokens: For an output `[batch, tokens, width]`: `"first"` takes the class token, and
            `"mean"` averages all. By default a preset's own embedding, or else the mean.
        options: Passed on to the `keras.applications` model, such as `alpha=0.25`.
    """
    size = USUAL_SIZE if image_size is None else require_integer("image_size", image_size, 1, 2048)
    weights = None if weights is None else os.fspath(weights)
    if weights not in (None, "imagenet") and not Path(str(weights)).is_file():
        raise FileNotFoundError(f"--weights: {weights} does not exist.")
    if isinstance(name, keras.Model):
        hub.warn_if_bare(name)
        model = loaded(name, name.name, weights)
    elif is_preset(name := os.fspath(name)):
        if options or weights not in (None, "imagenet"):
            given = ", ".join(options) or "--weights FILE"
            raise InputError(f"A preset brings its own weights and settings. Leave out {given}.")
        model = hub.hub_backbone(name, weights is not None, image_size and size, tokens is None)
    else:
        model = _by_name(name, weights, size, options)
    if output is not None or tokens is not None:
        model = with_output(model, size, output, tokens)
    model.trainable = False
    return model


def is_preset(name: str) -> bool:
    """Whether `name` is KerasHub's to load. An error if it is nobody's."""
    if name.endswith(".keras") or _key(name) in _makers():
        return False
    if hub.is_address(name):
        return True
    presets = hub.preset_names() if importlib.util.find_spec("keras_hub") else []
    if name in presets:
        return True
    near = ", ".join(difflib.get_close_matches(name, presets, 5, 0.5))
    raise InputError(
        f"There is no backbone {name!r}. Choose {', '.join(_OWN)}, "
        "a model of keras.applications such as VGG16 or ResNet50, a .keras file, or a KerasHub "
        "preset's name, hf:// address or folder"
        + (f", such as {near}." if near else "." if presets else ' (pip install ".[hub]").')
    )


def _by_name(name: str, weights: str | None, size: int, options: dict[str, Any]) -> keras.Model:
    make = _makers().get(_key(name))
    if weights and weights.lower().endswith(".mat") and make is not vgg_f:
        raise InputError(f"--weights: a .mat file is for --backbone vgg_f, not {name}.")
    if make:
        return make(weights, size, **options)
    if not Path(name).is_file():
        raise FileNotFoundError(f"--backbone: {name} does not exist.")
    return loaded(load_keras_file(Path(name)), name, weights)


def _makers() -> dict[str, Maker]:
    titles = applications.by_title()
    stock = {title: functools.partial(applications.application, title) for title in titles}
    return {_key(name): make for name, make in (stock | _OWN).items()}


def _key(name: str) -> str:
    return re.sub("[-_]", "", name.lower())
