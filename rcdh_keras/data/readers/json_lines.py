"""JSON Lines, or one JSON array of records."""

import itertools
import json
import re
from collections.abc import Iterator
from typing import Any

from rcdh_keras.data.readers import table
from rcdh_keras.data.readers.source import Source, Tagging

_as_json = json.JSONEncoder(check_circular=False).encode
_BETWEEN_RECORDS = re.compile(r"[\s,\[\]]*")


def recognises(source: Source) -> bool:
    return bool(re.match(r'(\[\s*)?\{\s*"', source.opening))


def read(source: Source) -> Tagging:
    keys: dict[str, Any] = {}
    rows = []
    for line, record in _records(source):
        keys |= record  # Any record may bring a new key.
        rows.append((line, tuple(map(_text, map(record.get, keys)))))
    padded = ((line, [*cells, *[""] * (len(keys) - len(cells))]) for line, cells in rows)
    return table.read(source, itertools.chain([(0, list(keys))], padded))


def _records(source: Source) -> Iterator[tuple[int, dict[str, Any]]]:
    text, decoder = source.text, json.JSONDecoder()
    line, start, end = 1, 0, 0
    while (gap := _BETWEEN_RECORDS.match(text, end)) and gap.end() < len(text):
        line, start = line + text.count("\n", start, gap.end()), gap.end()
        try:
            record, end = decoder.raw_decode(text, start)
        except (ValueError, RecursionError) as error:
            raise source.error(f"not valid JSON ({getattr(error, 'msg', error)}).", line) from None
        if not isinstance(record, dict):
            raise source.error('expected a record like {"image": "a.jpg", "labels": [...]}.', line)
        yield line, record


def _text(value: Any) -> str:
    if isinstance(value, list):
        return _as_json(value)
    return "" if value is None or value != value else str(value)  # NaN is pandas's empty cell.
