"""The settings of a run. TensorFlow is not imported until some are made."""

import dataclasses
from typing import Any

from rcdh_keras.codes import MAX_BITS
from rcdh_keras.errors import InputError, require_choice, require_integer, require_number
from rcdh_keras.methods.parts.settings import Settings
from rcdh_keras.methods.registry import Choice, choose

PRECISIONS = ("off", "auto", "float16", "bfloat16")


@dataclasses.dataclass(frozen=True)
class TrainSettings:
    """What `rcdh train` takes as flags; docs/training.md says what each does."""

    method: str = "c-rcdh"
    bits: int = 64
    overrides: dict[str, Any] = dataclasses.field(default_factory=dict)  # Of the method's settings.
    backbone: str = "dinov2_small"
    weights: str | None = "imagenet"
    image_size: int | None = None  # By default the backbone's usual one.
    seed: int = 0
    patience: int | None = None
    fine_tune: bool = False
    fine_tune_blocks: int | None = 4  # None is the whole network.
    fine_tune_epochs: int = 10
    fine_tune_batch_size: int = 48
    fine_tune_rate: float = 1e-3
    backbone_rate: float = 0.3
    mixed_precision: str = "off"
    jit_compile: bool = False
    backbone_output: str | None = None
    backbone_tokens: str | None = None

    def __post_init__(self) -> None:
        require_integer("bits", self.bits, 1, MAX_BITS)
        require_integer("seed", self.seed, 0, 2**31 - 1)
        if self.image_size is not None:
            require_integer("image_size", self.image_size, 1, 2048)
        for name, lowest in _COUNTS.items():
            if getattr(self, name) is not None:
                require_integer(name, getattr(self, name), lowest)
        require_number("fine_tune_rate", self.fine_tune_rate, 0)
        require_number("backbone_rate", self.backbone_rate, 0, 1)
        require_choice("mixed_precision", self.mixed_precision, PRECISIONS)
        if self.choice.kind.closed_form and self.fine_tune:
            raise InputError(f"{self.method} is a closed-form fit, so --fine-tune does not apply.")

    @property
    def choice(self) -> Choice:
        return choose(self.method, self.bits, self.overrides)

    @property
    def resolved(self) -> Settings:
        return self.choice.settings

    def pinned(self, photos: int, labels: int = 1) -> "TrainSettings":
        """With the settings that the method reads spelled out, for a training set of this size."""
        chosen = self.choice
        chosen.warn_of_unread()
        in_use = chosen.settings.in_use()
        values = in_use | chosen.settings.for_data(photos, labels) | self.overrides
        return dataclasses.replace(self, overrides={name: values[name] for name in in_use})

    def without_backbone(self) -> "TrainSettings":
        """For a run on vectors, which refuses the backbone's settings."""
        usual, none = TrainSettings(), dataclasses.replace(self, backbone="", weights=None)
        for name in BACKBONE_SETTINGS if self != none else ("fine_tune",):
            if getattr(self, name) != getattr(usual, name):
                raise no_backbone(name)
        return none


def no_backbone(setting: str) -> InputError:
    flag = setting.replace("_", "-")
    return InputError(f"With --vectors there is no backbone, so --{flag} does not apply.")


BACKBONE_SETTINGS = (
    *("backbone", "backbone_output", "backbone_tokens", "backbone_rate"),
    *("weights", "image_size", "fine_tune"),
)
_COUNTS = {
    "patience": 1,
    "fine_tune_blocks": 1,
    "fine_tune_epochs": 1,
    "fine_tune_batch_size": 1,
}

PRESETS: dict[str, dict[str, Any]] = {
    # The paper trains the whole network at one rate. It names no epochs and no optimizer.
    "paper": {
        "image_size": 224,
        "fine_tune": True,
        "fine_tune_blocks": None,
        "fine_tune_batch_size": 48,
        "fine_tune_rate": 1e-4,
        "backbone_rate": 1.0,
    },
}
