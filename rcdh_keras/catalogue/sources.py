"""The folders and label files that a library was given, so that it can read them again."""

import json
from collections.abc import Mapping

from rcdh_keras.catalogue.catalogue import IS_IN, Catalogue
from rcdh_keras.catalogue.records import Source
from rcdh_keras.data.collection import Origin
from rcdh_keras.data.readers.account import SEPARATOR
from rcdh_keras.errors import InputError

_CHOICES = "choices of "
# Keywords and folders come and go as people sort their photos, and take no stated label away.
_USUAL_CHANGES = {("photos", "folders"), ("photos", "keywords"), ("folders", "keywords")}
_USUAL_CHANGES |= {("folders", "photos"), ("keywords", "photos")}


class ReadOtherwiseError(InputError):
    """A source would not be read as it was the last time."""


def remember(catalogue: Catalogue, origin: Origin | None, tags: str | None) -> tuple[Source, bool]:
    """Its record, and whether that is new. Photos without an origin get the number 0."""
    if tags:
        catalogue.note("tags", tags)
    if origin is None:
        return Source(0, "", "", catalogue.fact("tags")), False
    if origin.choices:
        catalogue.note(f"{_CHOICES}{origin.source}", json.dumps(origin.choices))
    options = json.dumps(origin.options, sort_keys=True)
    where = "address = ? AND (address != '' OR options = ?)"
    known = catalogue.first(Source, where, origin.source, options)
    number = known.number if known else int(catalogue.fact("sources", 0)) + 1
    tags = tags or (known.tags if known else catalogue.fact("tags"))
    folder = known.folder if known else ""
    if (source := Source(number, origin.source, options, tags or "", folder)) != known:
        catalogue.put(source)
        catalogue.note("sources", max(number, catalogue.fact("sources", 0)))
    return source, known is None


def note_as_read(catalogue: Catalogue, number: int, folder: str, snapshot: str) -> None:
    if source := catalogue.get(Source, number):
        catalogue.put(source._replace(folder=folder, snapshot=snapshot))


def origins(catalogue: Catalogue) -> dict[Source, Origin]:
    """Each source, and how it was last read."""

    def origin(source: Source) -> Origin:
        choices = json.loads(catalogue.fact(f"{_CHOICES}{source.address}", "{}"))
        return Origin(source.address, json.loads(source.options), choices=choices)

    return {source: origin(source) for source in catalogue.all(Source)}


def require_read_alike(earlier: Mapping[str, str], now: Origin) -> None:
    for what in [what for what in now.choices if what in earlier]:
        change = earlier[what], now.choices[what]
        # Another mark is plain to see in the cells, but a space may be a part of a label.
        is_plain = what.startswith(SEPARATOR) and "space" not in change
        if change[0] != change[1] and not is_plain and change not in _USUAL_CHANGES:
            raise ReadOtherwiseError(
                f"{now.source} would now be read in another way: {what} was {change[0]!r}, and "
                f"would be {change[1]!r}. The update has stopped, and this source's labels are as "
                "they were. `rcdh inspect` shows the new reading, and `rcdh index` on this source "
                "accepts it. To keep the old one, give that command a flag such as --format."
            )


def forget_if_empty(catalogue: Catalogue, source: Source) -> bool:
    """Whether it had no photos left."""
    if catalogue.count(f"source = {source.number} AND {IS_IN}"):
        return False
    catalogue.delete(Source, "number = ?", source.number)
    return True
