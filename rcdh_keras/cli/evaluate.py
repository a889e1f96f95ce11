import json
from typing import Annotated

from typer import Option

import rcdh_keras as rk
from rcdh_keras.cli.options import DATA_HELP, DataFlags, EncoderAddress, Json, Tags
from rcdh_keras.cli.output import print_scores


def run(
    encoder: EncoderAddress,
    queries: Annotated[str, Option(metavar="DATA", help=DATA_HELP)],
    gallery: Annotated[str, Option(metavar="DATA", help=DATA_HELP)],
    reading: DataFlags,
    k: Annotated[int, Option("-k", min=1, help="How many results to score.")] = 100,
    as_json: Json = False,
    tags: Tags = "ignore",
    look: Annotated[
        float | None,
        Option(min=0, max=1, help="Rank as `search --look` does. [default: by Hamming distance]"),
    ] = None,
) -> None:
    """Score an encoder: how many labels do its results share with the queries?"""
    from rcdh_keras.evaluation.scoring import score

    searched = reading.load(gallery)
    asked, searched = rk.data.match_labels(reading.load(queries, searched), searched)
    opened = rk.open_encoder(encoder)
    opened.require_tag_use(tags)
    scores = score(opened, opened.encode(asked), opened.encode(searched), k, tags, look).scores
    if as_json:
        print(json.dumps(scores, indent=1))
    else:
        print_scores(scores)
