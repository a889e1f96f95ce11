import json
from pathlib import Path
from typing import Annotated

from typer import Option

from rcdh_keras.cli.options import DATA_HELP, DataFlags, EncoderAddress, Json, Tags
from rcdh_keras.cli.output import print_scores
from rcdh_keras.data import Collection
from rcdh_keras.errors import InputError
from rcdh_keras.training.run_folder import RunFolder

Part = Annotated[str | None, Option(metavar="DATA", help=f"{DATA_HELP} [default: the run's own]")]


def run(
    encoder: EncoderAddress,
    reading: DataFlags,
    queries: Part = None,
    gallery: Part = None,
    k: Annotated[int, Option("-k", min=1, help="How many results to score.")] = 100,
    as_json: Json = False,
    tags: Tags = "ignore",
    look: Annotated[
        float | None,
        Option(min=0, max=1, help="Rank as `search --look` does. [default: by Hamming distance]"),
    ] = None,
    exclude_self: Annotated[
        bool, Option(help="A query that is in the gallery does not search itself.")
    ] = True,
) -> None:
    """Score an encoder: how many labels do its results share with the queries?"""
    from rcdh_keras.training.rescoring import score_encoder

    parts = _parts(encoder, queries, gallery, reading)
    scores = score_encoder(encoder, *parts, k, tags, look, exclude_self)
    if as_json:
        print(json.dumps(scores, indent=1))
    else:
        print_scores(scores)


def _parts(
    encoder: str, queries: str | None, gallery: str | None, reading: DataFlags
) -> tuple[Collection, Collection]:
    run = RunFolder(Path(encoder))
    if not (queries and gallery) and not run.record.is_file():
        raise InputError(f"{encoder} is not a run folder, so give --queries and --gallery.")
    if not (queries or gallery) and reading != DataFlags(vectors=reading.vectors):
        raise InputError(
            "Flags for reading apply to --queries and --gallery, not to the run's own."
        )
    if gallery:
        searched = reading.load(gallery)
    else:
        searched = run.part("gallery", run.vectors(reading.vectors))
    asked = reading.load(queries, searched) if queries else run.part("queries", searched.vectors)
    return asked, searched
