"""From entries to the columns of a segment, and back."""

import copy
from collections.abc import Iterator

import numpy as np

from rcdh_keras.codes import code_bytes
from rcdh_keras.search.additions import Additions
from rcdh_keras.search.codes import as_long_words, as_words
from rcdh_keras.search.entry import Entry, History, Id, Prediction, from_hex
from rcdh_keras.search.in_folder.segment import Rows, file_of
from rcdh_keras.search.in_folder.stored_labels import StoredLabels
from rcdh_keras.search.interface import Index
from rcdh_keras.search.text_codes import blocks


def copied(added: Additions) -> Additions:
    """So that the caller may go on to change what it gave. The ids are a copy already."""
    labels = None if added.labels is None else list(map(tuple, added.labels))
    parts = (part if part is added.ids else copy.copy(part) for part in added)
    return Additions._make(parts)._replace(labels=labels)


def rows_of(added: Additions, labels: StoredLabels) -> Rows:
    rows = Rows(as_words(added.codes), added.ids, None, labels)
    if added.files is not None:
        rows.files = np.array([f"{stamp} {path}" for path, stamp in added.files], object)
    if added.look_codes is not None:
        rows.looks = as_long_words(added.look_codes)
    if added.predictions is not None:
        rows.predictions = np.array(list(map(" ".join, added.predictions)), object)
    if added.query_codes is not None:
        rows.query_codes = np.array([code.tobytes().hex() for code in added.query_codes], object)
    if added.histories is not None:
        rows.histories = np.array([one.text() if one else "" for one in added.histories], object)
    if added.text_codes is not None:
        rows.text_codes = blocks.laid_out(added.text_codes)
    return rows


def entries_at(index: Index, rows: Rows, positions: np.ndarray, ids: list[Id]) -> Iterator[Entry]:
    texts = (
        [""] * len(ids) if column is None else column.take(positions)
        for column in (rows.files, rows.predictions, rows.query_codes, rows.histories)
    )
    for id, at, file, prediction, query_code, history in zip(ids, positions, *texts, strict=True):
        look = rows.look_at(at)
        yield Entry(
            id,
            rows.words_at(at).view(np.uint8)[: code_bytes(index.bits)].copy(),
            [index.label_names[label] for label in rows.labels.at(int(at))],
            file_of(file) if file.partition(" ")[2] else None,
            None if look is None else look[: index.look_bits // 8].copy(),
            Prediction(*prediction.split(" ")) if prediction else None,
            from_hex(query_code),
            History.of(history),
            rows.text_code_at(at),
        )
