"""The flags that `train` and `benchmark` turn into a split and settings."""

import dataclasses
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from rcdh_keras.cli import startup
from rcdh_keras.cli.options import DataFlags
from rcdh_keras.data import Collection
from rcdh_keras.errors import InputError, require_choice
from rcdh_keras.methods.parts.settings import parse_setting
from rcdh_keras.training.settings import (
    BACKBONE_SETTINGS,
    PRECISIONS,
    PRESETS,
    TrainSettings,
    no_backbone,
)
from rcdh_keras.training.split import Split


@dataclasses.dataclass
class SplitFlags:
    queries: Annotated[
        str | None,
        Option(metavar="N|DATA", help="Photos to score with. [default: a tenth, at most 2000]"),
    ] = None
    gallery: Annotated[
        str | None, Option(metavar="DATA", help="What the queries search. [default: all others]")
    ] = None
    validation: Annotated[
        int | None,
        Option(
            min=0, help="Photos that choose the best epoch. [default: a twentieth, at most 500]"
        ),
    ] = None

    def split(
        self, source: str, reading: DataFlags, seed: int, cut: Callable[..., Split] = Split.of
    ) -> Split:
        return self.cut(reading.load(source), reading, seed, cut)

    def cut(
        self, photos: Collection, reading: DataFlags, seed: int, cut: Callable[..., Split]
    ) -> Split:
        queries: Any = self.queries
        if queries is not None:
            queries = (
                int(queries) if queries.lstrip("-").isdecimal() else reading.load(queries, photos)
            )
        gallery = reading.load(self.gallery, photos) if self.gallery else None
        return cut(photos, queries, gallery, self.validation, seed)


@dataclasses.dataclass
class TrainFlags:
    """A flag that is not given is None, and leaves the method's or the preset's value."""

    backbone: Annotated[
        str | None,
        Option(
            help="siglip2_base, efficientnet_lite0, vgg_f, a DINOv2 or SigLIP on the hub, a "
            "keras.applications name, a .keras file, or a KerasHub preset's name, hf:// address or "
            "folder. [default: dinov2_small]"
        ),
    ] = None
    backbone_output: Annotated[
        str | None, Option(metavar="KEY|N", help="Which output, if the backbone has several.")
    ] = None
    backbone_tokens: Annotated[
        str | None,
        Option(
            metavar="first|mean|both",
            help="How tokens are pooled. [default: both if there is a class token, or mean]",
        ),
    ] = None
    weights: Annotated[
        str | None,
        Option(
            help='A folder from the hub, a weights file, or "none" for random weights. '
            "[default: download them]"
        ),
    ] = None
    image_size: Annotated[
        int | None,
        Option(help="Pixels a side. [default: 154 for DINOv2, the model's own, or 224]"),
    ] = None
    epochs: Annotated[
        int | None, Option(help="Epochs of training the head. [default: by method]")
    ] = None
    batch_size: Annotated[int | None, Option(help="Photos in a step. [default: by method]")] = None
    learning_rate: Annotated[
        float | None, Option(help="The highest rate of the schedule. [default: by method]")
    ] = None
    patience: Annotated[
        int | None, Option(help="Stop after N epochs without a better one. [default: half of them]")
    ] = None
    classification_weight: Annotated[
        float | None, Option(help="The weight of the classification term. [paper: 20]")
    ] = None
    clustering_weight: Annotated[
        float | None, Option(help="The weight of the clustering term. [paper: 20]")
    ] = None
    quantization_weight: Annotated[
        float | None, Option(help="The weight of the quantization term. [paper: 50]")
    ] = None
    gamma: Annotated[
        float | None,
        Option(help="How sharp the edges of the rank loss's intervals are. [paper: 16]"),
    ] = None
    alpha: Annotated[float | None, Option(help="How fast the centres move. [paper: 0.5]")] = None
    list_size: Annotated[
        int | None, Option(help="The length of the rank list, N_r. [paper: 10000]")
    ] = None
    memory_size: Annotated[
        int | None, Option(help="Earlier codes in the rank list. [default: 0]")
    ] = None
    relevance: Annotated[
        str | None,
        Option(help="overlap or jaccard, for listwise methods; label-first also takes any."),
    ] = None
    completeness: Annotated[
        float | None,
        Option(
            help="For label-first: the share of true labels that are tagged. [default: estimated]"
        ),
    ] = None
    set: Annotated[
        list[str] | None, Option(metavar="NAME=VALUE", help="Any other setting of the method.")
    ] = None
    fine_tune: Annotated[
        bool | None, Option("--fine-tune", help="After the head, train the backbone too.")
    ] = None
    fine_tune_blocks: Annotated[
        str | None,
        Option(
            metavar="N|all",
            help="How many of the backbone's last blocks to train. [default: by backbone]",
        ),
    ] = None
    fine_tune_epochs: Annotated[
        int | None, Option(help="Epochs of fine-tuning. [default: by backbone]")
    ] = None
    fine_tune_batch_size: Annotated[
        int | None, Option(help="Photos in a step of fine-tuning. [default: by backbone]")
    ] = None
    fine_tune_rate: Annotated[
        float | None, Option(help="The head's highest rate in fine-tuning. [default: by backbone]")
    ] = None
    backbone_rate: Annotated[
        float | None, Option(help="The backbone's share of that rate. [default: by backbone]")
    ] = None
    preset: Annotated[str | None, Option(help='"paper": fine-tune as the paper does.')] = None
    mixed_precision: Annotated[
        str | None, Option(help=f"One of {', '.join(PRECISIONS)}. [default: off]")
    ] = None
    jit_compile: Annotated[bool | None, Option("--jit-compile", help="Compile steps with XLA.")] = (
        None
    )

    def __post_init__(self) -> None:
        if self.fine_tune or PRESETS.get(self.preset or "", {}).get("fine_tune"):
            startup.prepare_for_fine_tuning()  # Now, since a plugin would load TensorFlow first.

    def settings(self, on_vectors: bool = False, **fixed: Any) -> TrainSettings:
        given = {name: value for name, value in vars(self).items() if value is not None}
        for name in (*BACKBONE_SETTINGS, "preset") if on_vectors else ():
            if name in given:
                raise no_backbone(name)
        overrides = dict(map(parse_setting, given.pop("set", ())))
        of_the_run = {field.name for field in dataclasses.fields(TrainSettings)} | {"preset"}
        overrides |= {name: given.pop(name) for name in list(given) if name not in of_the_run}
        if preset := given.pop("preset", None):
            require_choice("--preset", preset, PRESETS)
            given = PRESETS[preset] | given
        if not given.get("fine_tune") and (
            idle := [n for n in given if n.startswith("fine_tune_")]
        ):
            raise InputError(f"--{idle[0].replace('_', '-')} needs --fine-tune.")
        if (blocks := self.fine_tune_blocks) is not None:
            number = int(blocks) if blocks.isdecimal() else blocks
            given["fine_tune_blocks"] = None if blocks == "all" else number
        if given.get("weights") == "none":
            given["weights"] = None
        return TrainSettings(overrides=overrides, **given, **fixed)

    def with_backbone(self, settings: TrainSettings, resumed: Iterable[Path]) -> TrainSettings:
        """`settings` with the usual backbone, or with that of the first run among `resumed`."""
        from rcdh_keras.training import resolving  # Imports TensorFlow.

        given = {name for name, value in vars(self).items() if value is not None}
        given |= PRESETS.get(self.preset or "", {}).keys()
        earlier = next(filter(None, map(resolving.begun_with, resumed)), None)
        return resolving.with_usual_backbone(settings, given, earlier)
