"""Chooses an index's back end by its address."""

import os
from collections.abc import Sequence

from rcdh_keras.errors import InputError
from rcdh_keras.search.in_folder.index import HammingIndex
from rcdh_keras.search.in_folder.shards import Shards
from rcdh_keras.search.in_milvus.index import MilvusIndex
from rcdh_keras.search.interface import Index

MILVUS = ("milvus:", "milvus+https:", "milvus-lite:")
Address = str | os.PathLike[str]


def open_index(address: Address | Sequence[Address], bits: int | None = None) -> Index:
    """Open the index in a folder or at a Milvus address. With `bits`, begin it if it is missing.

    A list of folders of one encoder opens as one index, to search. It gives exactly what their
    merged index would.
    """
    if not isinstance(address, str | os.PathLike):
        return open_index(address[0], bits) if len(address) == 1 else _as_one(address)
    address = os.fspath(address)
    if address.startswith(MILVUS):
        return MilvusIndex(address, bits)
    return (
        HammingIndex.open(address) if bits is None else HammingIndex.open_or_create(address, bits)
    )


def _as_one(addresses: Sequence[Address]) -> Index:
    if remote := [one for one in addresses if os.fspath(one).startswith(MILVUS)]:
        raise InputError(f"Only folders are searched as one. `rcdh merge` takes {remote[0]} too.")
    folders = {os.path.realpath(one): one for one in addresses}
    return Shards(list(map(HammingIndex.open, folders.values())))
