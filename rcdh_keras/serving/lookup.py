"""Searches an index with a photo."""

import os
from collections.abc import Sequence
from typing import Any

from rcdh_keras.data.batches import Arrays
from rcdh_keras.errors import InputError
from rcdh_keras.search.interface import Index
from rcdh_keras.serving.address import open_encoder
from rcdh_keras.serving.encoder import Encoder


def encoder_for(index: Index, address: str | None = None) -> Encoder:
    """The encoder at `address`, or where the index says; refused if it is not the index's own."""
    if address is None:
        if index.encoder is None:
            raise InputError("The index does not say which encoder made it. Give --encoder.")
        address = index.encoder.location
        if "://" not in address and not os.path.exists(address):
            raise FileNotFoundError(f"The index's encoder has left {address}. Give --encoder.")
    encoder = open_encoder(address)
    index.require_encoder(encoder.id)
    return encoder


def results_for(
    index: Index,
    query: Arrays,
    k: int | None,
    labels: Sequence[str] = (),
    radius: int | None = None,
    rerank: bool = False,
) -> list[dict[str, Any]]:
    """The `id`, `distance` and `labels` of each result, for one row of an encoder's outputs."""
    if radius is None:
        embeddings = query["embedding"] if rerank else None
        (distances,), (ids,) = index.search(query["query_code"], k or 10, labels, embeddings)
    elif rerank:
        raise InputError("A search by radius cannot be ranked again. Drop --rerank or --radius.")
    else:
        distances, ids = (
            found[:k] for found in index.search_radius(query["query_code"], radius, labels)[0]
        )
    return [
        {"id": entry.id, "distance": distance, "labels": entry.labels}
        for distance, entry in zip(distances.tolist(), index.get(ids), strict=True)
        if entry
    ]
