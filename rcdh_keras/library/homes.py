"""Where a library keeps what is not its index, and where its encoder has moved."""

import contextlib
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

from rcdh_keras.data.readers.memory import Memory
from rcdh_keras.encoding import exports
from rcdh_keras.encoding.runtimes.pretrained import is_pretrained
from rcdh_keras.errors import InputError
from rcdh_keras.search.address import MILVUS, Address, open_index
from rcdh_keras.search.entry import EncoderRecord
from rcdh_keras.search.in_folder.guards import DamagedIndexError
from rcdh_keras.search.in_folder.index_folder import CATALOGUE
from rcdh_keras.search.in_milvus import connection
from rcdh_keras.search.in_milvus.index import MilvusIndex
from rcdh_keras.search.interface import Index
from rcdh_keras.search.photo_places import folders_around, moved

# Where a library keeps what is not its index.


def home_of(index: Index | str) -> Path | None:
    """The folder of its catalogue. An index in memory has none."""
    if isinstance(index, MilvusIndex):
        index = index.address
    if isinstance(index, Index):
        return index.own_folder
    return connection.home_of(index) if index.startswith(MILVUS) else Path(index).resolve()


def has_catalogue(index: Index | str) -> bool:
    return bool((home := home_of(index)) and (home / CATALOGUE).exists())


def opened(address: Address | Sequence[Address], bits: int | None) -> Index | str:
    """Its address if it is damaged, since its catalogue can still be used."""
    if not isinstance(address, str | os.PathLike):
        return open_index(address, bits)
    address = os.fspath(address)
    try:
        return open_index(address, bits)
    except DamagedIndexError:
        return str(home_of(address))
    except FileNotFoundError:
        if not has_catalogue(address):
            raise
        return address


@contextlib.contextmanager
def remembering(index: Index | str, learns: bool = True) -> Iterator[None]:
    """In the block, readers open only the photos that have changed since this library read them."""
    home = home_of(index)
    memory = Memory.read(file := home and home / "readings.zlib")
    with memory.in_use():
        yield
    if file and learns and has_catalogue(index):
        memory.write(file)


# Finds an index's encoder after it has moved.


def encoder_place(index: Index, record: EncoderRecord) -> str:
    """Where the index says, or else where it lies if the two moved together."""
    if not record.location:
        raise InputError(
            "The index was made by a model in memory. Export that model, and give the export as "
            "--encoder (`encoder=`)."
        )
    if "://" in record.location or is_pretrained(record.location):
        return record.location
    old = Path(record.location)
    for place in (old, *moved(record.location, folders_around(index))):
        if _may_be(place, record.id):
            return str(place)
    if not old.exists():
        raise FileNotFoundError(f"The index's encoder has left {old}. Give --encoder.")
    return record.location


def _may_be(place: Path, encoder_id: str) -> bool:
    """Only an export tells its id without being loaded."""
    if not os.path.isfile(place / exports.INFO_FILE):
        return os.path.isfile(place if place.suffix == ".keras" else place / "model.keras")
    try:
        return bool(exports.read_info(place)["encoder_id"] == encoder_id)
    except InputError:
        return False
