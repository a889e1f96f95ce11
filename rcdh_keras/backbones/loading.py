"""`rk.backbone`. A backbone takes pixels from 0 to 255, so its preprocessing is inside."""

import difflib
import functools
import importlib.util
import os
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import keras

from rcdh_keras.backbones import applications, dinov2, efficientnet_lite, hub, hub_files
from rcdh_keras.backbones.blocks import set_trainable
from rcdh_keras.backbones.keras_file import load_keras_file
from rcdh_keras.backbones.outputs import with_output
from rcdh_keras.backbones.vgg_f import vgg_f
from rcdh_keras.backbones.weights_file import loaded
from rcdh_keras.errors import InputError, require_integer

USUAL_SIZE = 224
Maker = Callable[..., keras.Model]  # Of `weights`, the image size, and any options.
_OWN: dict[str, Maker] = {
    dinov2.NAME: dinov2.with_weights,
    "efficientnet_lite0": functools.partial(efficientnet_lite.with_weights, "efficientnet_lite0"),
    "efficientnet_lite2": functools.partial(efficientnet_lite.with_weights, "efficientnet_lite2"),
    "vgg_f": vgg_f,
}
_ON_THE_HUB = (dinov2.NAME, *efficientnet_lite.VARIANTS)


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
        name: `"dinov2_small"`, which finds most; `"efficientnet_lite0"` or `"efficientnet_lite2"`,
            which are faster; the paper's `"vgg_f"`, any model of `keras.applications` such as
            `"VGG16"`, a KerasHub preset (extra `hub`) by its name, `hf://` address or folder, the
            path of a `.keras` file, or a Keras model.
        weights: `"imagenet"` for the network's own pretrained ones, which are downloaded once; a
            weights file; or `None` for random ones. DINOv2 and the Lite networks also take a copy
            of their folder on the hub. `vgg_f` needs MatConvNet's file, `imagenet-vgg-f.mat`.
        image_size: By default 154 for `"dinov2_small"`, a preset's own, or 224. Larger sees more
            detail, and time grows with its square. DINO rounds it to whole patches.
        output: The key or position of the output to take, if the network has several.
        tokens: For an output `[batch, tokens, width]`: `"first"` takes the class token, `"mean"`
            averages all, and `"both"` joins the class token and the mean of the patches, which
            `label-first` can then score one by one. `"auto"` is `"both"` for a preset with a class
            token. By default a preset's own embedding, or else the mean.
        options: Passed on to the `keras.applications` model, such as `alpha=0.25`.
    """
    size = usual_size(name) if image_size is None else image_size
    size = require_integer("image_size", size, 1, 2048)
    weights = None if weights is None else os.fspath(weights)
    if weights not in (None, "imagenet") and not Path(str(weights)).exists():
        raise FileNotFoundError(f"--weights: {weights} does not exist.")
    if isinstance(name, keras.Model):
        hub.warn_if_bare(name)
        model = loaded(name, name.name, weights)
    elif is_preset(name := os.fspath(name)):
        if options or weights not in (None, "imagenet"):
            given = ", ".join(options) or "--weights FILE"
            raise InputError(f"A preset brings its own weights and settings. Leave out {given}.")
        pooled, auto = tokens in (None, "auto"), tokens == "auto"
        model = hub.hub_backbone(name, weights is not None, image_size and size, pooled, auto)
    else:
        model = _by_name(name, weights, size, options)
    if hasattr(model, "bits") and hasattr(model, "backbone"):
        warnings.warn(
            f"This backbone is a hashing model, so its {model.bits} relaxed bits are the only "
            "features. To build on its network, give `model.backbone`, or a .keras file of that.",
            stacklevel=2,
        )
    tokens = None if tokens == "auto" else tokens
    if output is not None or tokens is not None:
        model = with_output(model, size, output, tokens)
    set_trainable(model, False)
    return model


def usual_size(name: object) -> int:
    return dinov2.USUAL_SIZE if is_dinov2(name) else USUAL_SIZE


def is_dinov2(name: object) -> bool:
    """Whether it is our own network's name, and not that of a folder that KerasHub loads."""
    return isinstance(name, str) and _key(name) == _key(dinov2.NAME) and not hub.is_address(name)


def is_preset(name: str) -> bool:
    """Whether `name` is KerasHub's to load. An error if it is nobody's."""
    if hub.is_address(name) and not name.endswith(".keras"):
        return True
    if name.endswith(".keras") or _key(name) in _makers():
        return False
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
    if weights and weights.lower().endswith((".pth", ".pt", ".bin")):
        raise InputError(
            f"--weights: {weights} is in PyTorch's format, which is not read. Give a Keras weights "
            f"file, or the model's {hub_files.WEIGHTS_FILE} from the Hugging Face hub."
        )
    if hub_files.is_hub_copy(weights) and _key(name) not in map(_key, _ON_THE_HUB):
        raise InputError(
            f"--weights: {name} takes a Keras weights file. A folder or a .safetensors file is "
            f"for {', '.join(_ON_THE_HUB)}."
        )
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
