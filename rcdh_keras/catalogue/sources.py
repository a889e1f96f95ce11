"""The folders and label files that a library was given, so that it can read them again."""

import json

from rcdh_keras.catalogue.catalogue import IS_IN, Catalogue
from rcdh_keras.catalogue.records import Source
from rcdh_keras.data.collection import Origin


def remember(catalogue: Catalogue, origin: Origin | None, tags: str | None) -> tuple[Source, bool]:
    """Its record, and whether that is new. Photos without an origin get the number 0."""
    if tags:
        catalogue.note("tags", tags)
    if origin is None:
        return Source(0, "", "", catalogue.fact("tags")), False
    options = json.dumps(origin.options, sort_keys=True)
    where = "address = ? AND (address != '' OR options = ?)"
    known = catalogue.first(Source, where, origin.source, options)
    number = known.number if known else int(catalogue.fact("sources", 0)) + 1
    tags = tags or (known.tags if known else catalogue.fact("tags"))
    if (source := Source(number, origin.source, options, tags or "")) != known:
        catalogue.put(source)
        catalogue.note("sources", max(number, catalogue.fact("sources", 0)))
    return source, known is None


def note_as_read(catalogue: Catalogue, number: int, folder: str, snapshot: str) -> None:
    if source := catalogue.get(Source, number):
        catalogue.put(source._replace(folder=folder, snapshot=snapshot))


def origin_of(source: Source) -> Origin:
    return Origin(source.address, json.loads(source.options))


def forget_if_empty(catalogue: Catalogue, source: Source) -> bool:
    """Whether it had no photos left."""
    if catalogue.count(f"source = {source.number} AND {IS_IN}"):
        return False
    catalogue.delete(Source, "number = ?", source.number)
    return True
