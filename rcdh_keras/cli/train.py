import functools
import shlex
from pathlib import Path
from typing import Annotated

from typer import Option

from rcdh_keras.cli.options import NO_WORKERS, Data, DataFlags, WorkerFlags
from rcdh_keras.cli.output import print_summary
from rcdh_keras.cli.train_flags import SplitFlags, TrainFlags
from rcdh_keras.data.passed_over import in_words
from rcdh_keras.data.summary import describe
from rcdh_keras.errors import InputError
from rcdh_keras.experiments.cells import is_baseline
from rcdh_keras.methods.registry import BUILT_IN
from rcdh_keras.training.run_folder import RunFolder
from rcdh_keras.training.split import Split


def run(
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
