"""How far an index has followed its catalogue, and whether anyone else has written to it."""

import json
import uuid

from rcdh_keras.catalogue.catalogue import Catalogue
from rcdh_keras.search.interface import FOLLOWS, LAST_WRITER, WAITING, Index


def own_key(catalogue: Catalogue) -> str:
    if not catalogue.fact("name"):
        catalogue.note("name", uuid.uuid4().hex)
    return f"{FOLLOWS}{catalogue.fact('name')}"


def followed(catalogue: Catalogue, index: Index) -> int | None:
    """The catalogue's revision that the index has."""
    text = index.notes.get(f"{FOLLOWS}{catalogue.fact('name')}")
    return None if text is None else int(text)


def of_other_catalogues(catalogue: Catalogue, index: Index) -> str:
    """Each machine that writes to a Milvus collection has one of its own."""
    own = f"{FOLLOWS}{catalogue.fact('name')}", LAST_WRITER, WAITING
    keys = sorted(key for key in index.notes if key.startswith(FOLLOWS) and key not in own)
    return json.dumps([(key, index.notes[key]) for key in keys])


def is_in_step(catalogue: Catalogue, index: Index) -> bool:
    """Whether the index holds nothing new, and lacks only what is noted as `Due`."""
    mark = followed(catalogue, index)
    return (
        mark is not None
        and catalogue.fact("floor", 0) <= mark <= catalogue.fact("revision", 0)
        and LAST_WRITER in index.notes
        and of_other_catalogues(catalogue, index) == catalogue.fact("others", "[]")
        and not catalogue.fact("partial")
    )
