"""One record of facts for each backbone that has a name of its own. It needs no TensorFlow."""

import dataclasses
import re
from typing import Any, Self

from rcdh_keras.backbones.hub_files import WEIGHTS_FILE, Source
from rcdh_keras.data.decoding.decoders import BILINEAR, DECODER_VERSION

USUAL_SIZE = 224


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
    source: Source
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
        kinds = {"source": Source, "tower": Tower, "text_tower": Tower, "tokenizing": Tokenizing}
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
    Source(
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
    Source(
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
    Record(name, "efficientnet_lite", Source(f"timm/tf_{name}.in1k"), 224, 1 / 128, -127 / 128)
    for name in ("efficientnet_lite0", "efficientnet_lite2")
)
VGG_F = Record("vgg_f", "vgg_f", Source(""))  # Its file holds its mean image.
RECORDS = (DINOV2_SMALL, SIGLIP2_BASE, LITE0, LITE2, VGG_F)


def named(name: str) -> Record | None:
    return next((one for one in RECORDS if spelling(name) == spelling(one.name)), None)


def spelling(name: str) -> str:
    """Names that differ only in case, hyphens and underscores are the same."""
    return re.sub("[-_]", "", name.lower())
