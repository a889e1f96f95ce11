"""One record of facts for each backbone that has a name of its own. It needs no TensorFlow."""

import dataclasses
import json
import os
import re
from pathlib import Path
from typing import Any, Self

from rcdh_keras.backbones.hub_files import WEIGHTS_FILE, WeightsSource, is_hub_copy
from rcdh_keras.data.decoding.conventions import BILINEAR, DECODER_VERSION
from rcdh_keras.errors import InputError

USUAL_SIZE = 224
CONFIG_FILE, PROCESSOR_FILE = "config.json", "preprocessor_config.json"
_TOKENIZER_FILE = "tokenizer_config.json"


@dataclasses.dataclass(frozen=True)
class Tower:
    """A stack of transformer blocks."""

    width: int
    heads: int
    blocks: int
    hidden_units: int
    tanh_gelu: bool = False
    layer_scale: bool = False


@dataclasses.dataclass(frozen=True)
class Tokenizing:
    """A text is lower-cased, cut by SentencePiece, ended by `end_id` and padded to `length`."""

    file: str
    length: int
    end_id: int
    pad_id: int
    strips_punctuation: bool = False


@dataclasses.dataclass(frozen=True)
class Record:
    name: str
    family: str  # Whose code builds it and reads its weights.
    source: WeightsSource
    image_size: int = USUAL_SIZE
    # A pixel from 0 to 255 becomes `pixel * scale + offset`. Either may have a value a channel.
    scale: float | list[float] = 1.0
    offset: float | list[float] = 0.0
    decoder_version: int = DECODER_VERSION
    patch: int = 0
    class_token: bool = False  # Without one, a learned query pools the patches by attention.
    tower: Tower | None = None
    text_tower: Tower | None = None
    tokenizing: Tokenizing | None = None

    def pinned(self) -> Self:
        return dataclasses.replace(self, source=self.source.pinned())

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        """From what `dataclasses.asdict` gave."""
        kinds = {
            "source": WeightsSource,
            "tower": Tower,
            "text_tower": Tower,
            "tokenizing": Tokenizing,
        }
        return cls(**config | {k: config[k] and kind(**config[k]) for k, kind in kinds.items()})


def normalising(mean: list[float], deviation: list[float]) -> dict[str, Any]:
    """`scale` and `offset`, from the statistics of pixels that run from 0 to 1."""
    return {
        "scale": [1 / (255 * spread) for spread in deviation],
        "offset": [-middle / spread for middle, spread in zip(mean, deviation, strict=True)],
    }


DINOV2_SMALL = Record(
    "dinov2_small",
    "dinov2",
    WeightsSource(
        "facebook/dinov2-small",
        "ed25f3a31f01632728cabb09d1542f84ab7b0056",
        {WEIGHTS_FILE: "ae1e99fcefd534ed978cdeb8326f08030c96e28b7a81ffcbc98a857c84d14be1"},
    ),
    image_size=154,
    **normalising([0.485, 0.456, 0.406], [0.229, 0.224, 0.225]),
    patch=14,
    class_token=True,
    tower=Tower(width=384, heads=6, blocks=12, hidden_units=1536, layer_scale=True),
)
SIGLIP2_BASE = Record(
    "siglip2_base",
    "siglip",
    WeightsSource(
        "google/siglip2-base-patch16-224",
        "75de2d55ec2d0b4efc50b3e9ad70dba96a7b2fa2",
        {
            WEIGHTS_FILE: "612923381c76ec5a9bed335d1c48827e3f2e506ac31b044b63b2031fadee6a0b",
            "tokenizer.model": "61a7b147390c64585d6c3543dd6fc636906c9af3865a5548f27f31aee1d4c8e2",
        },
    ),
    **normalising([0.5] * 3, [0.5] * 3),
    decoder_version=BILINEAR,
    patch=16,
    tower=Tower(width=768, heads=12, blocks=12, hidden_units=3072, tanh_gelu=True),
    text_tower=Tower(width=768, heads=12, blocks=12, hidden_units=3072, tanh_gelu=True),
    tokenizing=Tokenizing("tokenizer.model", length=64, end_id=1, pad_id=0),
)
LITE0, LITE2 = (
    Record(
        name, "efficientnet_lite", WeightsSource(f"timm/tf_{name}.in1k"), 224, 1 / 128, -127 / 128
    )
    for name in ("efficientnet_lite0", "efficientnet_lite2")
)
VGG_F = Record("vgg_f", "vgg_f", WeightsSource(""))  # Its file holds its mean image.
RECORDS = (DINOV2_SMALL, SIGLIP2_BASE, LITE0, LITE2, VGG_F)


def named(name: str) -> Record | None:
    return next((one for one in RECORDS if spelling(name) == spelling(one.name)), None)


def spelling(name: str) -> str:
    """Names that differ only in case, hyphens and underscores are the same."""
    return re.sub("[-_]", "", name.lower())


# Finds a backbone's record by its name, or reads it from the config files of its hub folder.


# By `model_type`: the record that others of the family differ from.
_FAMILIES = {"dinov2": DINOV2_SMALL, "siglip": SIGLIP2_BASE, "siglip_vision_model": SIGLIP2_BASE}
_TOKENIZERS = {
    "GemmaTokenizer": SIGLIP2_BASE.tokenizing,
    "Siglip2Tokenizer": SIGLIP2_BASE.tokenizing,
    "SiglipTokenizer": Tokenizing("spiece.model", 64, end_id=1, pad_id=1, strips_punctuation=True),
}
_DECODERS = {2: BILINEAR, 3: DECODER_VERSION}  # By `resample`, which is one of Pillow's numbers.
_HUB_NAME = re.compile(r"(\w[\w.-]*/[\w.-]+)(?:@(\S+))?", re.ASCII)
_DINOV2_PATCHES = DINOV2_SMALL.image_size // DINOV2_SMALL.patch
_SIZES = (
    *("hidden_size", "intermediate_size", "mlp_ratio", "num_attention_heads", "num_hidden_layers"),
    *("patch_size", "image_size", "max_position_embeddings"),
)


def record_of(name: str, weights: str | None = "imagenet") -> Record | None:
    """None unless `name` is one of ours, a name on the hub, or a folder of one of our families.

    Args:
        weights: As for `rk.backbone`. A folder's config says which size of the family it holds.
    """
    copy = str(weights) if is_hub_copy(weights) else ""
    if Path(name, CONFIG_FILE).is_file():
        if not family_in(name):
            return None
        return _read(WeightsSource("").from_copy(copy or name))
    known = named(name) or next(
        (one for one in RECORDS if name and one.source.repository == name), None
    )
    if known and copy:
        return _of_copy(known, copy)
    if known or not is_hub_name(name):
        return known
    source = WeightsSource(*_HUB_NAME.fullmatch(name).groups())  # type: ignore[union-attr]
    if copy:
        return _read(source.from_copy(copy))
    commit = source.path(CONFIG_FILE).parent.name  # So that all files are of one revision.
    return _read(dataclasses.replace(source, revision=commit))


def is_hub_name(name: str) -> bool:
    """`OWNER/NAME` or `OWNER/NAME@REVISION`, where no folder has the owner's name."""
    is_file_name = name.endswith(".keras")
    return bool(_HUB_NAME.fullmatch(name)) and not (is_file_name or Path(name).parent.is_dir())


def family_in(copy: str) -> Record | None:
    """The named record of the family that a folder's config belongs to."""
    try:
        config = _optional(WeightsSource("").from_copy(copy), CONFIG_FILE)
    except InputError:  # It may be anybody's file.
        return None
    return _FAMILIES.get(str(config.get("model_type")))


def _of_copy(known: Record, copy: str) -> Record:
    source = known.source.from_copy(copy)
    if not (known.tower and family_in(copy)):
        return dataclasses.replace(known, source=source, text_tower=None, tokenizing=None)
    if (found := _read(source)).family != known.family:
        raise InputError(
            f"--weights: {copy} holds a {found.family} model, which does not fit {known.name}. "
            "Leave out --backbone."
        )
    return dataclasses.replace(found, name=known.name) if found.tower == known.tower else found


def _read(source: WeightsSource) -> Record:
    config = _json(source.path(CONFIG_FILE))
    where = source.copy or source.repository
    if (usual := _FAMILIES.get(kind := config.get("model_type", ""))) is None:
        raise InputError(
            f"{where} is a {kind or 'nameless'} model. DINOv2 (without registers) and SigLIP (not "
            f"NaFlex) load by their names. KerasHub may load it as hf://{source.repository}."
        )
    vision = _with_sizes(config.get("vision_config", config), where)
    patch = vision.get("patch_size", usual.patch)
    size = _DINOV2_PATCHES * patch if usual.class_token else vision.get("image_size", 224)
    processor = _optional(source, PROCESSOR_FILE)
    return dataclasses.replace(
        usual,
        name=re.sub(r"[^\w.-]", "_", os.path.basename(where), flags=re.ASCII).lstrip("_.-") or kind,
        source=source,
        image_size=size,
        patch=patch,
        tower=_tower(vision, usual, where),
        decoder_version=_decoder(processor, usual, where),
        **_scaling(processor),
        **_text(source, config, usual),
    )


def _with_sizes(config: dict[str, Any], where: str) -> dict[str, Any]:
    sizes = {key: config[key] for key in _SIZES if key in config}
    for key, value in sizes.items():
        if type(value) not in (int, float) or not 0 < value < 2**31:
            raise InputError(f"{where}: its config has {value!r} as {key}. Get that file again.")
    return config | {key: int(value) for key, value in sizes.items() if value == int(value)}


def _tower(config: dict[str, Any], usual: Record, where: str) -> Tower:
    """A config leaves out what is as in the family's base size."""
    activation = config.get("hidden_act", "gelu" if usual.class_token else "gelu_pytorch_tanh")
    ours = {"layer_norm_eps": 1e-6, "use_swiglu_ffn": False, "qkv_bias": True, "num_channels": 3}
    others = {key: config[key] for key in ours if config.get(key, ours[key]) != ours[key]}
    if activation not in ("gelu", "gelu_pytorch_tanh"):
        others["hidden_act"] = activation
    if others:
        raise InputError(
            f"{where} has {json.dumps(others)}, which is not supported. Choose another size, or "
            "compute its embeddings yourself and give --vectors."
        )
    width = config.get("hidden_size", 768)
    by_ratio = int(width * config.get("mlp_ratio", 4))
    return Tower(
        width=width,
        heads=config.get("num_attention_heads", 12),
        blocks=config.get("num_hidden_layers", 12),
        hidden_units=by_ratio if usual.class_token else config.get("intermediate_size", 3072),
        tanh_gelu=activation != "gelu",
        layer_scale=usual.class_token,
    )


def _decoder(processor: dict[str, Any], usual: Record, where: str) -> int:
    if (resample := processor.get("resample")) is None:
        return usual.decoder_version
    if resample not in list(_DECODERS):
        raise InputError(
            f"{where} resizes photos with resample={resample!r}, and only 2 (bilinear) and 3 "
            "(bicubic) are supported. Compute its embeddings yourself, and give --vectors."
        )
    return _DECODERS[resample]


def _scaling(processor: dict[str, Any]) -> dict[str, Any]:
    mean, deviation = processor.get("image_mean"), processor.get("image_std")
    if not processor.get("do_normalize", True):
        return normalising([0.0] * 3, [1.0] * 3)
    if mean is None or deviation is None:
        return {}
    return normalising(*(x if isinstance(x, list) else [x] * 3 for x in (mean, deviation)))


def _text(source: WeightsSource, config: dict[str, Any], usual: Record) -> dict[str, Any]:
    text = _with_sizes(config.get("text_config", {}), source.copy or source.repository)
    tokenizer = _optional(source, _TOKENIZER_FILE) if config["model_type"] == "siglip" else {}
    if not tokenizer:
        return {"text_tower": None, "tokenizing": None}
    kind = str(tokenizer.get("tokenizer_class"))
    if (tokenizing := _TOKENIZERS.get(kind.removesuffix("Fast"))) is None:
        raise InputError(
            f"{source.copy or source.repository} has the tokenizer {kind}, and only "
            f"{', '.join(_TOKENIZERS)} are supported. To use it without its text tower, give a "
            f"copy of its folder without {_TOKENIZER_FILE}."
        )
    return {
        "text_tower": _tower(text, usual, source.copy or source.repository),
        "tokenizing": dataclasses.replace(
            tokenizing, length=text.get("max_position_embeddings", 64)
        ),
    }


def _optional(source: WeightsSource, name: str) -> dict[str, Any]:
    """A user's folder may lack the file. The hub's must not, or an outage would pass unseen."""
    if source.copy and not source.in_copy(name).is_file():
        return {}
    return _json(source.path(name))


def _json(file: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(file.read_bytes()))
    except (ValueError, TypeError):
        raise InputError(f"{file.resolve()} is damaged. Delete it, and get it again.") from None
