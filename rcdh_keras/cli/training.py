"""`rcdh train` and `benchmark`."""

import dataclasses
import functools
import shlex
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from rcdh_keras.cli import startup
from rcdh_keras.cli.options import NO_WORKERS, Data, DataFlags, Overwrite, WorkerFlags
from rcdh_keras.cli.output import print_summary
from rcdh_keras.data import Collection
from rcdh_keras.data.loading import in_words
from rcdh_keras.data.summary import describe
from rcdh_keras.errors import InputError, require_choice
from rcdh_keras.experiments import protocols
from rcdh_keras.experiments.benchmark import plan, run_benchmark
from rcdh_keras.experiments.cells import LENGTHS, folders, is_baseline
from rcdh_keras.methods.parts.settings import parse_setting
from rcdh_keras.methods.registry import BUILT_IN
from rcdh_keras.training.run_folder import RunFolder
from rcdh_keras.training.settings import (
    BACKBONE_SETTINGS,
    PRECISIONS,
    PRESETS,
    TrainSettings,
    no_backbone,
)
from rcdh_keras.training.split import Split

# The flags that `train` and `benchmark` turn into a split and settings.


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
        str | None, Option(help=f"One of {', '.join(PRECISIONS)}. [default: auto]")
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
        from rcdh_keras.training import resolving  # Imports Keras.

        given = {name for name, value in vars(self).items() if value is not None}
        given |= PRESETS.get(self.preset or "", {}).keys()
        earlier = next(filter(None, map(resolving.begun_with, resumed)), None)
        return resolving.with_usual_backbone(settings, given, earlier)


def train_command(
    data: Data,
    out: Annotated[Path, Option(metavar="RUN", help="The folder for the run.")],
    splitting: SplitFlags,
    training: TrainFlags,
    reading: DataFlags,
    bits: Annotated[int, Option(help="The code length, from 1 to 1024.")] = 64,
    method: Annotated[str, Option(help=f"One of {', '.join(BUILT_IN)}; or a plugin's.")] = "c-rcdh",
    seed: Annotated[int, Option(help="For the split and the training.")] = 0,
    resume: Annotated[bool, Option("--resume", help="Go on with the run in RUN.")] = False,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace the run in RUN.")] = False,
    sharing: WorkerFlags = NO_WORKERS,
) -> None:
    """Train an encoder on tagged photos, and score it on held-out queries.

    With an index as DATA, it holds out the same photos each time, and says whether the new encoder
    is better than the index's.
    """
    if resume and overwrite:
        raise InputError("Give --resume or --overwrite, not both.")
    if is_baseline(method.lower()):
        raise InputError(
            f"{method} gives no encoder. Score it with: rcdh benchmark --method {method}"
        )
    settings = training.settings(bool(reading.vectors), method=method, bits=bits, seed=seed)
    if resume and RunFolder(out).is_unaware_of_missing_tags():
        reading.untagged = reading.untagged or "negative"
    photos, kind, retraining = reading.load(data), settings.choice.kind, None
    cut = functools.partial(Split.of, needs_labels=kind.needs_labels)
    if resume and RunFolder(out).is_unaware_of_unknown_labels():
        photos.said = {}
    elif photos.carried:
        from rcdh_keras.library.retraining import Retraining

        photos = (retraining := Retraining(photos)).photos
        cut = functools.partial(retraining.split, **cut.keywords, takes_unknown=kind.takes_unknown)
    else:
        cut = functools.partial(cut, takes_unknown=kind.takes_unknown)
    split = splitting.cut(photos, reading, seed, cut)
    print(describe(split.train), *in_words(split.train.passed_over), sep="\n", flush=True)
    from rcdh_keras.training.run import train

    if split.train.vectors is None:
        settings = training.with_backbone(settings, [out] if resume else [])
    with sharing.in_use():
        metrics = train(split, out, settings, resume, overwrite)
    if "ndcg" in metrics:
        print_summary(metrics)
        print(f"All scores and some results are in {RunFolder(out).report}.")
    else:
        print(f"The run is in {out}. It has no queries, so it was not scored.")
    if retraining:
        print(retraining.verdict(out))
    export = Path("savedmodels", out.resolve().name)
    print("Next:", shlex.join(["rcdh", "export", str(out), "--to", str(export)]))


def benchmark_command(
    data: Data,
    out: Annotated[
        Path, Option(metavar="DIR", help="The folder for the runs, tables.md and plots.")
    ],
    splitting: SplitFlags,
    training: TrainFlags,
    reading: DataFlags,
    table: Annotated[
        list[str] | None,
        Option(help=f"One of {', '.join(LENGTHS)}. May be repeated. [default: main; or standard]"),
    ] = None,
    method: Annotated[
        list[str] | None, Option(help="A further row, such as listwise:relevance=jaccard.")
    ] = None,
    bits: Annotated[list[int] | None, Option(help="Code lengths. [default: by table]")] = None,
    seeds: Annotated[int, Option(min=1, help="How many runs each figure rests on.")] = 1,
    protocol: Annotated[
        str | None, Option(help=f"Split and score as papers do: {', '.join(protocols.NAMES)}.")
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Compare methods on one split. Run it again to go on where it stopped."""
    rules = protocols.named(protocol) if protocol else None
    if rules:
        reading.top_labels = reading.top_labels or rules.top_labels
        reading.drop_unlabelled |= rules.drop_unlabelled
        if rules.is_standard and not (table or method):
            table = ["standard"]
    cells = plan(table or (), method or (), bits or (), seeds)
    settings = training.settings(bool(reading.vectors))
    if any(RunFolder(cell.folder(out)).is_unaware_of_missing_tags() for cell in cells):
        reading.untagged = reading.untagged or "negative"
    split = splitting.split(data, reading, seed=0, cut=rules.split if rules else Split.of)
    if split.train.vectors is None:
        settings = training.with_backbone(settings, folders(out))
    print(run_benchmark(split, out, cells, settings, protocol, overwrite))
