import json
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import rcdh_keras as rk
from rcdh_keras.cli.options import IndexAddress, Json, OtherEncoder


def run(
    index: IndexAddress,
    image: Annotated[Path, Argument(metavar="IMAGE", help="The photo to search with.")],
    k: Annotated[int | None, Option("-k", min=1, help="How many results. [default: 10]")] = None,
    radius: Annotated[
        int | None, Option(min=0, help="Give all results within this distance, or -k of them.")
    ] = None,
    label: Annotated[
        list[str] | None, Option(help="Only results with this label. May be repeated.")
    ] = None,
    rerank: Annotated[bool, Option("--rerank", help="Reorder by the relaxed query code.")] = False,
    encoder: OtherEncoder = None,
    as_json: Json = False,
) -> None:
    """Find the indexed photos that are nearest to IMAGE."""
    from rcdh_keras.serving.lookup import encoder_for, results_for

    opened = rk.open_index(index)
    query = encoder_for(opened, encoder).encode_photo(image)
    results = results_for(opened, query, k, label or (), radius, rerank)
    if as_json:
        print(json.dumps(results, indent=1))
    else:
        for result in results:
            print(result["distance"], result["id"], ", ".join(result["labels"]), sep="\t")
