"""Chooses an index's back end by its address."""

import os

from rcdh_keras.search.in_folder.index import HammingIndex
from rcdh_keras.search.in_milvus.index import MilvusIndex
from rcdh_keras.search.interface import Index

MILVUS = ("milvus:", "milvus+https:", "milvus-lite:")


def open_index(address: str | os.PathLike[str], bits: int | None = None) -> Index:
    """Open the index in a folder or at a Milvus address. With `bits`, begin it if it is missing."""
    address = os.fspath(address)
    if address.startswith(MILVUS):
        return MilvusIndex(address, bits)
    return (
        HammingIndex.open(address) if bits is None else HammingIndex.open_or_create(address, bits)
    )
