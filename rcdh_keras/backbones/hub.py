"""KerasHub's image backbones, each with its own scaling of pixels and its own embedding."""

import json
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import keras
import numpy as np

from rcdh_keras.backbones import hub_files
from rcdh_keras.backbones.outputs import called, input_shape, pooled_tokens
from rcdh_keras.backbones.records import PROCESSOR_FILE
from rcdh_keras.backbones.transformer import whole_patches
from rcdh_keras.errors import InputError, import_extra
from rcdh_keras.progress import announce

_WITH_CLASS_TOKEN = ("DINOV2Backbone", "DINOV3Backbone", "DeiTBackbone", "ViTBackbone")
_OF_ANY_SIZE = ("DINOV2Backbone", "DINOV3Backbone")
_LARGE_SIZE = 384


class _Preprocessing(NamedTuple):
    scale: Any
    offset: Any
    sides: tuple[int, ...]  # Empty if the preset does not say.


def is_address(name: str) -> bool:
    return "://" in name or (Path(name) / "config.json").is_file()


def preset_names() -> list[str]:
    return list(import_extra("keras_hub", "hub").models.Backbone.presets)


def hub_backbone(
    preset: str, pretrained: bool, size: int | None, pooled: bool, with_patches: bool = False
) -> keras.Model:
    """From pixels to the preset's embedding; unless `pooled`, to all tokens of a ViT or DINO.

    Args:
        with_patches: Join the mean of the patches to a class token.
    """
    hub = import_extra("keras_hub", "hub")
    if preset.startswith("hf://") and "@" in preset:
        repository, _, revision = preset.removeprefix("hf://").partition("@")
        raise InputError(
            f"KerasHub takes no @revision. Run `hf download {repository} --revision {revision} "
            "--local-dir FOLDER`, and give that folder as the backbone."
        )
    if not Path(preset).is_dir():
        announce(f"Loading {preset}, which is downloaded the first time.")
    try:
        preprocessing = _preprocessing(hub, preset)
        network = hub.models.Backbone.from_preset(preset, load_weights=False)
        size = _size(network, preprocessing, size, preset)
        resized = {"image_shape": (size, size, 3)} if _kind(network) in _OF_ANY_SIZE else {}
        if pretrained or resized:
            network = hub.models.Backbone.from_preset(preset, load_weights=pretrained, **resized)
    except InputError:
        raise
    except Exception as error:  # Each hub's client has its own.
        cause = " ".join(str(error).split())[:300]
        raise InputError(
            f"KerasHub could not load {preset} ({type(error).__name__}: {cause}). "
            + _advice(preset, error)
        ) from None
    pixels = keras.Input((size, size, 3), name="pixels")
    x = keras.layers.Rescaling(preprocessing.scale, preprocessing.offset, dtype="float32")(pixels)
    name = _kind(network).removesuffix("Backbone")
    return keras.Model(pixels, _embedding(network, x, pooled, with_patches), name=name)


def _advice(preset: str, error: Exception) -> str:
    if any(words in str(error) for words in ("has no converter", "Unrecognized format")):
        return (
            "It does not support this kind of model. Choose another backbone, or compute the "
            "embeddings yourself and give --vectors."
        )
    if Path(preset).is_dir():
        return "Check that the folder holds the whole preset."
    if preset.startswith("hf://") and (cause := hub_files.why_not_stored(error)):
        return f"It could not be stored {cause}"
    if preset.startswith("hf://") and (variable := hub_files.offline_variable()):
        return f"{variable} is set, so only the cache was searched. Unset it, or give a folder."
    if isinstance(error, ValueError) and "has no config.json" not in str(error):
        return "Check the address."
    if getattr(getattr(error, "response", None), "status_code", None) in (401, 403, 404):
        return "Check its name. A private or gated model needs you to log in."
    cached = " Set HF_HUB_OFFLINE=1 to use a cached copy." if preset.startswith("hf://") else ""
    return (
        "Check its name and the network. Without a network, download the preset elsewhere and "
        f"give its folder.{cached}"
    )


def warn_if_bare(network: Any) -> None:
    if type(network).__module__.startswith("keras_hub."):
        warnings.warn(
            f"{_kind(network)} does not scale its pixels, and photos are decoded from 0 to 255. "
            "rk.backbone(PRESET) gives it with its own preprocessing and embedding.",
            stacklevel=3,
        )


def _kind(network: keras.Model) -> str:
    return type(network).__name__


def _embedding(network: Any, x: Any, pooled: bool, with_patches: bool) -> Any:
    if hasattr(network, "get_vision_embeddings"):  # CLIP and SigLIP; the text tower is left out.
        return network.get_vision_embeddings(x)
    if _kind(network) == "DINOV2Backbone":
        network = _without_interpolation(network)
    x = called(network, x)
    if not pooled or len(x.shape) != 3:
        return x
    if _kind(network) not in _WITH_CLASS_TOKEN:
        raise InputError(
            f"{_kind(network)} gives tokens. Say which make its embedding, with --backbone-tokens "
            "first or mean."
        )
    if not getattr(network, "use_class_token", True):
        return pooled_tokens(x, "mean")
    return pooled_tokens(x, "both" if with_patches else "first")


def _without_interpolation(network: Any) -> keras.Model:
    """DINOv2 resizes its position embeddings at each load, and rounding would change its id."""
    fixed = type(network).from_config(
        network.get_config() | {"position_embedding_shape": network.image_shape}
    )
    own = network.embeddings
    for new, old in zip(fixed.weights, network.weights, strict=True):
        new.assign(own.interpolated_position_embeddings if old is own.position_embeddings else old)
    return fixed


def _size(network: Any, preprocessing: _Preprocessing, wanted: int | None, preset: str) -> int:
    tower = network.vision_encoder if hasattr(network, "get_vision_embeddings") else network
    shape: tuple[Any, ...] = input_shape(tower) or ()
    if len(shape) != 4 or shape[3] != 3 or shape[1] != shape[2]:
        raise InputError(f"{preset} does not take square RGB images. Its input: {shape}")
    if _kind(network) in _OF_ANY_SIZE:
        size = wanted or max(preprocessing.sides or shape[1:3])
        if not wanted and size > _LARGE_SIZE:
            warnings.warn(
                f"{preset} runs at its own {size} pixels, which takes over {(size / 224) ** 2:.0f} "
                "times as long as --image-size 224.",
                stacklevel=4,
            )
        return whole_patches(int(size), network.patch_size, preset)
    if shape[1] and wanted not in (None, shape[1]):
        raise InputError(f"{preset} takes only {shape[1]} pixels a side. Leave out --image-size.")
    return shape[1] or wanted or max(preprocessing.sides, default=224)


def _preprocessing(hub: Any, preset: str) -> _Preprocessing:
    try:
        converter = hub.layers.ImageConverter.from_preset(preset)
    except FileNotFoundError:
        converter = None
    if converter is None:
        return _from_transformers(preset)
    scale = 1.0 if converter.scale is None else np.asarray(converter.scale, float).tolist()
    offset = 0.0 if converter.offset is None else np.asarray(converter.offset, float).tolist()
    sides = tuple(converter.image_size or ())
    probe = np.full((1, *(sides or (8, 8)), 3), (30, 120, 240), np.float32)
    converted, expected = np.asarray(converter(probe), np.float32), probe * scale + offset
    if converted.shape != probe.shape or not np.allclose(converted, expected, 0.02, 0.02):
        raise InputError(
            f"The image converter of {preset} does more than scale. Wrap it and the backbone in a "
            "Keras model of your own."
        )
    return _Preprocessing(scale, offset, sides)


def _from_transformers(preset: str) -> _Preprocessing:
    """KerasHub has no converter for these folders, so read what their own processor would."""
    try:
        config = json.loads(_processor_file(preset).read_bytes())
        rescale = config.get("rescale_factor", 1 / 255) if config.get("do_rescale", True) else 1
        normalize = config.get("do_normalize", True)
        mean, deviation = (config["image_mean"], config["image_std"]) if normalize else (0, 1)
    except (FileNotFoundError, KeyError):
        raise InputError(
            f"{preset} does not say how its pixels are scaled. Save its converter into the folder, "
            "with keras_hub.layers.ImageConverter(scale=..., offset=...).save_to_preset, or for a "
            f"transformers folder add its {PROCESSOR_FILE}."
        ) from None
    size = config.get("crop_size") if config.get("do_center_crop") else config.get("size")
    sides = filter(None, size.values() if isinstance(size, dict) else np.ravel(size).tolist())
    scale, offset = np.divide(rescale, deviation), -np.divide(mean, deviation)
    return _Preprocessing(scale.tolist(), offset.tolist(), tuple(sides))


def _processor_file(preset: str) -> Path:
    if not preset.startswith("hf://"):
        return Path(preset, PROCESSOR_FILE)
    client = import_extra("huggingface_hub", "hub")
    try:
        return Path(client.hf_hub_download(preset.removeprefix("hf://"), PROCESSOR_FILE))
    except client.errors.EntryNotFoundError:
        raise FileNotFoundError(PROCESSOR_FILE) from None
