from pathlib import Path
from typing import Annotated

from typer import Option

from rcdh_keras.cli.options import Data, DataFlags, Overwrite
from rcdh_keras.cli.train_flags import SplitFlags, TrainFlags
from rcdh_keras.experiments import protocols
from rcdh_keras.experiments.benchmark import plan, run_benchmark
from rcdh_keras.experiments.cells import folders
from rcdh_keras.experiments.rows import LENGTHS
from rcdh_keras.training.run_folder import RunFolder
from rcdh_keras.training.split import Split


def run(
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
