"""JSON: records on lines or in an array, a mapping from photo to labels, or columns."""

import itertools
import json
import re
from collections.abc import Iterator
from typing import Any

from rcdh_keras.data.labelling import names
from rcdh_keras.data.paths import PathFinder, looks_like_photo
from rcdh_keras.data.readers import records
from rcdh_keras.data.readers.records import Record
from rcdh_keras.data.readers.source import Source, Tagging

_BETWEEN_RECORDS = re.compile(r"[\s,\[\]]*")
_PHOTO_FIELDS = (*names.PHOTO[:-2], "images", "paths", "files")  # Labels have a name and an id too.
_EXPECTED = 'expected records like {"image": "a.jpg", "labels": [...]}, or {"a.jpg": [...]}.'


def recognises(source: Source) -> bool:
    """Also below a comment, which is then named as the fault."""
    return bool(re.match(r'((//|#).*\n\s*)*((\[\s*)?\{\s*["}]|\[\s*\[\s*")', source.opening))


def read(source: Source) -> Tagging:
    if re.match(r"\[\s*\[", source.opening):
        with source.expecting("a list of rows"):
            pairs = [{"image": row[0], "labels": row[1]} for row in source.json() if len(row) == 2]
        if len(pairs) != len(source.json()):
            raise source.error(_EXPECTED)
        return records.read(source, enumerate(pairs, 1))
    found = _records(source)
    first = list(itertools.islice(found, 2))
    if len(first) == 1 and source.opening.startswith("{"):
        return records.read(source, ((first[0][0], one) for one in _unwrapped(source, first[0][1])))
    return records.read(source, itertools.chain(first, found))


def _records(source: Source) -> Iterator[tuple[int, Record]]:
    text, decoder = source.text, json.JSONDecoder()
    line, start, end = 1, 0, 0
    while (gap := _BETWEEN_RECORDS.match(text, end)) and gap.end() < len(text):
        line, start = line + text.count("\n", start, gap.end()), gap.end()
        try:
            record, end = decoder.raw_decode(text, start)
        except (ValueError, RecursionError) as error:
            raise source.json_error(error) from None
        if not isinstance(record, dict):
            raise source.error(_EXPECTED, line)
        yield line, record


def _unwrapped(source: Source, document: Record) -> list[Record]:
    """The records in a file that is one object."""
    values = list(document.values())
    if all(isinstance(value, dict) and _photo_field(value) is not None for value in values):
        return values
    if isinstance(via := document.get("_via_img_metadata"), dict):
        return _unwrapped(source, via)
    if isinstance(document.get("labels"), dict) and (
        isinstance(document.get("classes"), list) or document.keys() <= {"classes", "labels"}
    ):
        return _by_class_numbers(source, document)
    if _are_photos(document):
        return [_record(photo, value) for photo, value in document.items()]
    photos = _photo_field(document)
    if isinstance(photos, str | int):
        return [document]
    if _are_columns(photos, values):
        rows = photos if isinstance(photos, dict) else range(len(photos))
        return [{key: column[row] for key, column in document.items()} for row in rows]
    inner = [v for v in values if isinstance(v, list) and v and all(isinstance(r, dict) for r in v)]
    inner += [_unwrapped(source, v) for v in values if _maps_photos(v)]
    inner = [one for one in inner if _photo_field(one[0]) is not None]
    if len(inner) == 1 or (inner and all(map(names.is_split, document))):
        others = (
            key
            for key in document
            if document[key] not in inner and not _maps_photos(document[key])
        )
        source.account.pass_over("fields", others)
        return [record for one in inner for record in one]
    if inner or photos is not None:
        raise source.error(
            f"its parts ({', '.join(list(document)[:8])}) are not known; {_EXPECTED}"
        )
    if all(isinstance(value, list) for value in values) and _lists_photos(source, values):
        return [{"image": photo, "label": [name]} for name in document for photo in document[name]]
    return [_record(photo, value) for photo, value in document.items()]


def _maps_photos(value: Any) -> bool:
    return isinstance(value, dict) and _are_photos(value)


def _by_class_numbers(source: Source, document: Record) -> list[Record]:
    """As FiftyOne writes it: a mapping from photo to labels, or to numbers into `classes`."""
    photos = []

    def named(one: Any) -> Any:
        if isinstance(one, dict):  # With a confidence or a box.
            return one | {"label": [named(one["label"])]}
        return classes[one] if classes and not isinstance(one, str) else one

    with source.expecting("a list of classes"):
        classes = dict(enumerate(document.get("classes") or ()))
        for photo, value in document["labels"].items():
            listed = value if isinstance(value, list) else [] if value is None else [value]
            photos.append({"image": photo, "labels": list(map(named, listed))})
    return photos


def _record(photo: str, value: Any) -> Record:
    return (
        value | {"image": photo} if isinstance(value, dict) else {"image": photo, "labels": value}
    )


def _photo_field(record: Record) -> Any:
    keys = {names.key(str(key)): value for key, value in itertools.islice(record.items(), 200)}
    named = (keys[name] for name in _PHOTO_FIELDS if name in keys)
    return next(named, keys.get("id") if "name" not in keys else None)


def _are_photos(texts: Any) -> bool:
    sample = [looks_like_photo(str(text)) for text in itertools.islice(texts, 100)]
    return 2 * sum(sample) > len(sample)


def _are_columns(photos: Any, values: list[Any]) -> bool:
    if isinstance(photos, dict):  # As pandas writes a table by default.
        return all(isinstance(value, dict) and value.keys() == photos.keys() for value in values)
    plain = isinstance(photos, list) and not any(isinstance(photo, dict) for photo in photos)
    return plain and all(isinstance(value, list) and len(value) == len(photos) for value in values)


def _lists_photos(source: Source, lists: list[list[Any]]) -> bool:
    """Whether the mapping runs from label to photos."""
    items = list(map(str, itertools.islice(itertools.chain.from_iterable(lists), 100)))
    found = PathFinder(source.path.parent).find_all(items)
    return _are_photos(items) or _are_photos(found)
