"""`rk.backbone`. A backbone takes pixels from 0 to 255, so its preprocessing is inside."""

import difflib
import importlib.util
import os
import warnings
from pathlib import Path
from typing import Any

import keras

from rcdh_keras.backbones import applications, hub, records
from rcdh_keras.backbones.hub_files import WEIGHTS_FILE, is_hub_copy
from rcdh_keras.backbones.keras_file import load_keras_file
from rcdh_keras.backbones.layout import set_trainable
from rcdh_keras.backbones.outputs import with_output
from rcdh_keras.backbones.records import (
    USUAL_SIZE,
    Record,
    family_in,
    is_hub_name,
    record_of,
    spelling,
)
from rcdh_keras.backbones.weights_file import loaded
from rcdh_keras.errors import InputError, require_integer

# A record's family names the file whose `with_weights` makes its network. These two share one.
_SHARED_FILES = {"dinov2": "transformer_weights", "siglip": "transformer_weights"}


def backbone(
    name: str | os.PathLike[str] | keras.Model = "dinov2_small",
    weights: str | os.PathLike[str] | None = "imagenet",
    image_size: int | None = None,
    *,
    output: str | int | None = None,
    tokens: str | None = "auto",
    **options: Any,
) -> keras.Model:
    """A frozen, pretrained network from `[batch, image_size, image_size, 3]` to features.

    Args:
        name: `"dinov2_small"`; `"siglip2_base"`, which finds most and has a text tower;
            `"efficientnet_lite0"` or `"efficientnet_lite2"`, which are faster; or the paper's
            `"vgg_f"`. Another size of DINOv2 or SigLIP by its folder or its name on the hub, such
            as `"facebook/dinov2-base"`. Any model of `keras.applications`, such as `"VGG16"`. A
            KerasHub preset (extra `hub`) by its name, `hf://` address or folder. The path of a
            `.keras` file, or a Keras model.
        weights: `"imagenet"` for the network's own pretrained ones, which are downloaded once; a
            weights file; or `None` for random ones. A network from the hub also takes a copy of its
            folder. `vgg_f` needs MatConvNet's file, `imagenet-vgg-f.mat`.
        image_size: By default 154 for DINOv2, the model's own, or 224. Larger sees more detail,
            and time grows with its square. A transformer rounds it to whole patches.
        output: The key or position of the output to take, if the network has several.
        tokens: For an output `[batch, tokens, width]`: `"first"` takes the class token (or
            SigLIP's own embedding), `"mean"` averages all, and
            `"both"` joins the class token and the mean of the patches, which
            `label-first` can then score one by one. `"auto"` is `"both"` for a preset with a class
            token, and otherwise as None, which is a preset's own embedding or else the mean.
        options: Passed on to the `keras.applications` model, such as `alpha=0.25`.
    """
    weights = None if weights is None else os.fspath(weights)
    if weights not in (None, "imagenet") and not Path(str(weights)).exists():
        raise FileNotFoundError(f"--weights: {weights} does not exist.")
    name = name if isinstance(name, keras.Model) else os.fspath(name)
    record = own_record(name, weights) if isinstance(name, str) else None
    usual = record.image_size if record else USUAL_SIZE
    size = require_integer("image_size", usual if image_size is None else image_size, 1, 2048)
    if isinstance(name, keras.Model):
        hub.warn_if_bare(name)
        model = loaded(name, name.name, weights)
    elif is_preset(name):
        if options or weights not in (None, "imagenet"):
            given = ", ".join(options) or "--weights FILE"
            raise InputError(f"A preset brings its own weights and settings. Leave out {given}.")
        pooled, auto = tokens in (None, "auto"), tokens == "auto" and output is None
        model = hub.hub_backbone(name, weights is not None, image_size and size, pooled, auto)
    else:
        model = _by_name(name, record, weights, size, options)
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


def own_record(name: str, weights: str | None) -> Record | None:
    """None for a backbone that Keras or KerasHub makes."""
    return None if is_preset(name) else record_of(name, weights)


def is_preset(name: str) -> bool:
    """Whether `name` is KerasHub's to load. An error if it is nobody's."""
    has_keras_hub = importlib.util.find_spec("keras_hub") is not None
    if hub.is_address(name) and not name.endswith(".keras"):
        ours = None if "://" in name else family_in(name)
        # Stored runs name such a folder for KerasHub's DINOv2. As `weights`, it gives ours.
        return not ours or (ours.family == "dinov2" and has_keras_hub)
    if name.endswith(".keras") or records.named(name) or _title(name) or is_hub_name(name):
        return False
    presets = hub.preset_names() if has_keras_hub else []
    if name in presets:
        return True
    near = ", ".join(difflib.get_close_matches(name, presets, 5, 0.5))
    raise InputError(
        f"There is no backbone {name!r}. Choose {', '.join(one.name for one in records.RECORDS)}, "
        "a name on the hub such as facebook/dinov2-base, a model of keras.applications such as "
        "VGG16 or ResNet50, a .keras file, or a KerasHub preset's name, hf:// address or folder"
        + (f", such as {near}." if near else "." if presets else ' (pip install ".[hub]").')
    )


def _by_name(
    name: str, record: Record | None, weights: str | None, size: int, options: dict[str, Any]
) -> keras.Model:
    family = record.family if record else None
    if weights and weights.lower().endswith(".mat") and family != "vgg_f":
        raise InputError(f"--weights: a .mat file is for --backbone vgg_f, not {name}.")
    if weights and weights.lower().endswith((".pth", ".pt", ".bin")):
        raise InputError(
            f"--weights: {weights} is in PyTorch's format, which is not read. Give a Keras weights "
            f"file, or the model's {WEIGHTS_FILE} from the Hugging Face hub."
        )
    if is_hub_copy(weights) and family in (None, "vgg_f"):
        raise InputError(
            f"--weights: {name} takes a Keras weights file. A folder or a .safetensors file is "
            "for DINOv2, SigLIP and EfficientNet-Lite."
        )
    if record and options:
        raise InputError(f"{', '.join(options)} is for keras.applications, and not for {name}.")
    if record:
        file = _SHARED_FILES.get(record.family, record.family)
        return importlib.import_module(f"{__package__}.{file}").with_weights(record, weights, size)
    if title := _title(name):
        return applications.application(title, weights, size, **options)
    if not Path(name).is_file():
        raise FileNotFoundError(f"--backbone: {name} does not exist.")
    return loaded(load_keras_file(Path(name)), name, weights)


def _title(name: str) -> str | None:
    """Its spelling in `keras.applications`."""
    return next((one for one in applications.by_title() if spelling(one) == spelling(name)), None)
