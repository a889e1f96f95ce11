import json
from typing import Annotated

from typer import Option

import rcdh_keras as rk
from rcdh_keras.cli.options import DATA_HELP, DataFlags, EncoderAddress, Json
from rcdh_keras.cli.output import print_scores


def run(
    encoder: EncoderAddress,
    queries: Annotated[str, Option(metavar="DATA", help=DATA_HELP)],
    gallery: Annotated[str, Option(metavar="DATA", help=DATA_HELP)],
    reading: DataFlags,
    k: Annotated[int, Option("-k", min=1, help="How many results to score.")] = 100,
    as_json: Json = False,
) -> None:
    """Score an encoder: how many labels do its results share with the queries?"""
    from rcdh_keras.evaluation.encoded import all_scores, rank

    searched = reading.load(gallery)
    asked, searched = rk.data.match_labels(reading.load(queries, searched), searched)
    encode = rk.open_encoder(encoder).encode
    scores = all_scores(rank(encode(asked), encode(searched), k))
    if as_json:
        print(json.dumps(scores, indent=1))
    else:
        print_scores(scores)
