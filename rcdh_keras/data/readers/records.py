"""Turns records, as from JSON or Parquet, into a table. Nested fields become columns."""

import itertools
import json
from collections.abc import Iterable, Iterator
from typing import Any

from rcdh_keras.data.readers import label_cells, label_studio, table
from rcdh_keras.data.readers.source import Source, Tagging
from rcdh_keras.data.readers.table_columns import Name

Record = dict[Any, Any]
_as_json = json.JSONEncoder(check_circular=False, ensure_ascii=False, default=str).encode
_DEEPEST = 8
_VIA_ANSWERS = ("region_attributes", "file_attributes")


def read(source: Source, records: Iterable[tuple[int, Record]]) -> Tagging:
    """Each record comes after its line number."""
    keys: dict[Name, Any] = {}
    rows = []
    for line, record in records:
        for flat in _flattened(record, ()):
            keys |= flat  # Any record may bring a new key.
            rows.append((line, tuple(map(_text, map(flat.get, keys)))))
    padded = ((line, [*cells, *[""] * (len(keys) - len(cells))]) for line, cells in rows)
    return table.read(source, padded, list(keys))


def _flattened(record: Record, path: tuple[str, ...]) -> Iterator[Record]:
    """One row; or one for each object in a list, such as a box, with the fields around it."""
    if not path and not any(map(_is_nested, record.values())):
        yield record
        return
    fields: Record = {}
    objects: list[Record] = []
    for key, value in record.items():
        inner = (*path, str(key))
        if not _is_nested(value) or len(path) >= _DEEPEST:
            fields[inner if path else key] = value
        elif (names := label_studio.names_in(value)) is not None or (
            key in _VIA_ANSWERS and (names := label_cells.listed_names(value)) is not None
        ):
            fields[inner if path else key] = names
        elif isinstance(value, list):
            items = (item for item in value if isinstance(item, dict))
            objects += itertools.chain.from_iterable(_flattened(item, inner) for item in items)
        elif len(rows := list(_flattened(value, inner))) == 1:
            fields |= rows[0]
        else:
            objects += rows
    yield from (fields | item for item in objects or [{}])


def _is_nested(value: Any) -> bool:
    return isinstance(value, dict) or (
        isinstance(value, list) and bool(value) and isinstance(value[0], dict)
    )


def _text(value: Any) -> str:
    if isinstance(value, list | dict):
        return _as_json(value) if value else ""
    if value is None or isinstance(value, bytes) or value != value:  # NaN is pandas's empty cell.
        return ""
    return str(value)
