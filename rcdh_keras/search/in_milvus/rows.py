"""An index's entries as Milvus rows. Ids and label names reach filters only as hashes."""

import hashlib
import json
import time
from collections.abc import Iterable
from typing import Any

import numpy as np

from rcdh_keras.errors import InputError
from rcdh_keras.search.additions import Additions
from rcdh_keras.search.codes import Look, look_distance
from rcdh_keras.search.entry import (
    Entry,
    History,
    Id,
    PhotoFile,
    Prediction,
    file_name,
    from_hex,
    name_key,
)

MAX_TEXT_BYTES = 65_535
MAX_LABELS_A_PHOTO = 4_096
Row = dict[str, Any]


def key_of(id: Id) -> str:
    return hashlib.blake2b(json.dumps(id).encode(), digest_size=16).hexdigest()


def label_filter(labels: list[str]) -> str:
    return " and ".join(f"array_contains(labels, {_label_hash(label)})" for label in labels)


def mark_filter(marks: list[str]) -> str:
    return f"array_contains_any(labels, {list(map(_mark_hash, marks))})"


def name_mark(key: str) -> str:
    """No file's own marks begin with a zero."""
    return f"\0{key}"


def rows_of(added: Additions) -> tuple[list[Row], list[Row], list[Row]]:
    """For the collections of codes, look codes and image vectors. An id's last row counts."""
    rows, look_rows, vector_rows, now = {}, {}, {}, time.time_ns()
    for at, id in enumerate(added.ids.tolist()):
        names = [] if added.labels is None else list(dict.fromkeys(added.labels[at]))
        code = added.codes[at].tobytes()
        look = b"" if added.look_codes is None else added.look_codes[at].tobytes()
        query = b"" if added.query_codes is None else added.query_codes[at].tobytes()
        file, prediction = (part and part[at] for part in (added.files, added.predictions))
        # The codes are in here too, since milvus-lite garbles binary vectors in its answers.
        history = [past.text()] if (past := added.histories and added.histories[at]) else []
        entry = json.dumps(
            [id, code.hex(), names, file, look.hex(), prediction, query.hex(), *history]
        )
        name = file_name(id, past.name if past else None)
        marks = [*(PhotoFile(*file).marks() if file else ()), name_mark(name_key(name))]
        hashes = [*map(_label_hash, names), *map(_mark_hash, marks)]
        if len(entry) > MAX_TEXT_BYTES or len(hashes) > MAX_LABELS_A_PHOTO:
            raise InputError(
                f"The id, path, labels and scores of {str(id)[:80]!r} are too long for Milvus."
            )
        shared = {"key": key_of(id), "labels": hashes, "added": now + at}
        rows[id] = shared | {"entry": entry, "code": code}
        if look:
            look_rows[id] = shared | {"entry": "", "code": look}
        if added.text_codes is not None:
            vector_rows[id] = shared | {"entry": json.dumps(id), "code": added.text_codes[at]}
    return list(rows.values()), list(look_rows.values()), list(vector_rows.values())


def entry_of(row: Any) -> Entry:
    id, code, labels, file, *later = json.loads(row["entry"])
    look, prediction, query, history = later + ["", None, "", ""][len(later) :]  # Of version 1.
    return Entry(
        id,
        _unpacked(code),
        labels,
        file and PhotoFile(*file),
        from_hex(look),
        prediction and Prediction(*prediction),
        from_hex(query),
        History.of(history),
        row.get("image_vector"),
    )


def in_order(hits: list[Any]) -> list[Entry]:
    nearest = sorted(hits, key=lambda hit: (hit["distance"], hit["entity"]["added"]))
    return [entry_of(hit["entity"]) for hit in nearest]


def furthest(hits: list[Any]) -> int:
    return int(max(hit["distance"] for hit in hits))


def ranked(
    rows: Iterable[Row], labels: list[str], query: np.ndarray, look: Look, ranks: np.ndarray
) -> list[tuple[int, Entry]]:
    """The rows that have `labels`, each after its rank, the best first."""
    found = []
    for entry in map(entry_of, sorted(rows, key=lambda row: row["added"])):
        if set(labels) <= set(entry.labels):
            distance = np.bitwise_count(entry.code ^ query).sum()
            found.append((ranks[distance, look_distance(look.codes[0], entry.look_code)], entry))
    return sorted(found, key=lambda pair: pair[0])


def _unpacked(code: str) -> np.ndarray:
    return np.frombuffer(bytes.fromhex(code), np.uint8)


def _label_hash(name: str) -> int:
    return int(key_of(name)[:15], 16)


def _mark_hash(mark: str) -> int:
    """Above every label's."""
    return _label_hash(mark) + 2**60
