"""Finds an index's encoder after it has moved."""

import os
from pathlib import Path

from rcdh_keras.encoding import exports
from rcdh_keras.encoding.runtimes.pretrained import is_pretrained
from rcdh_keras.errors import InputError
from rcdh_keras.search.interface import EncoderRecord, Index
from rcdh_keras.search.photo_places import folders_around, moved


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
