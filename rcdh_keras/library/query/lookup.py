"""Searches an index with a photo or with words."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from rcdh_keras.data.batches import Arrays
from rcdh_keras.data.paths import photo_id
from rcdh_keras.data.vector_files import open_vectors
from rcdh_keras.data.vectors import Vectors
from rcdh_keras.encoding.encoder import Encoder
from rcdh_keras.encoding.opening import open_encoder
from rcdh_keras.errors import InputError
from rcdh_keras.library.chances import Chances
from rcdh_keras.library.homes import encoder_place
from rcdh_keras.search.codes import look_distance
from rcdh_keras.search.entry import Entry, forms_of
from rcdh_keras.search.interface import Index
from rcdh_keras.search.relevance import log_gains

_FEWEST_RANKED_BY_LABELS = 400


def encoder_for(index: Index, address: str | None = None) -> Encoder:
    """The encoder at `address`, or where the index says; refused if it is not the index's own."""
    if address is None:
        if index.encoder is None:
            raise InputError("The index does not say which encoder made it. Give --encoder.")
        address = encoder_place(index, index.encoder)
    return matched(index, open_encoder(address))


def matched(index: Index, encoder: Encoder) -> Encoder:
    encoder = encoder.as_recorded(index.encoder.id) if index.encoder else encoder
    index.require_encoder(encoder.id)
    return encoder


def find_entry(index: Index, id: str) -> Entry | None:
    """The entry with this id, which is text even where the index has whole numbers."""
    for candidate in filter(index.takes_id, forms_of(id)):
        if entry := index.get([candidate])[0]:
            return entry
    return None


def stored_query(index: Index, entry: Entry, encoder: Encoder) -> Arrays | None:
    """An entry as a query; None if its photo must be encoded again for that."""
    if entry.prediction:
        scores = entry.prediction.scores(len(encoder.require_labels("This index")))[None]
        query = encoder.hash_labels(scores) | {"label_scores": scores}
    elif entry.query_code is not None:
        query = {"query_code": entry.query_code[None]}
    elif index.encoder and index.encoder.dual and not encoder.vector_width:
        return None
    else:
        query = {"query_code": entry.code[None]}
    if (vector := image_vector(index, entry)) is not None:
        query["image_vector"] = vector[None] / np.linalg.norm(vector)
    elif encoder.text_width and index.text_width:
        return None
    return query | ({} if entry.look_code is None else {"look_code": entry.look_code[None]})


def image_vector(index: Index, entry: Entry) -> np.ndarray | None:
    """As far as its text code has kept it."""
    if (code := entry.text_code) is None or code.dtype != np.uint8:
        return code
    assert index.text_coder
    return index.text_coder.decode(code[None])[0]


def named_vectors(file: Path, ids: Sequence[str]) -> list[tuple[str, Vectors]]:
    """Each vector of `file` with its name, or those with `ids`."""
    vectors = open_vectors(file)
    vectors = vectors.named(list(map(str, range(len(vectors)))))
    names = list(map(photo_id, ids)) or vectors.ids or []
    chosen = vectors.of(names)
    return [(name, chosen.subset(np.array([row]))) for row, name in enumerate(names)]


def results_for(
    index: Index,
    query: Arrays,
    k: int | None,
    labels: Sequence[str] = (),
    radius: int | None = None,
    rerank: bool = False,
    look: float = 0,
    encoder: Encoder | None = None,
) -> list[dict[str, Any]]:
    """The `id`, `distance` and `labels` of each result, for one row of an encoder's outputs.

    A result also has `look_distance` if both it and the query have a look code.

    Args:
        rerank: Reorder a shortlist by the relaxed query code. If `encoder` is given and predicts
            labels, then by the entries' tags, or their label scores where they have no tags.
        look: As in `Index.search`.
    """
    found = ranked_entries(index, query, k, labels, radius, rerank, look, encoder)
    return [as_result(distance, entry, query) for distance, entry in found]


def ranked_entries(
    index: Index,
    query: Arrays,
    k: int | None,
    labels: Sequence[str],
    radius: int | None,
    rerank: bool,
    look: float,
    encoder: Encoder | None,
) -> list[tuple[int, Entry]]:
    """The entries of `results_for`, each after its distance."""
    looks: dict[str, Any] = {"look_codes": query.get("look_code"), "look": look}
    if radius is not None and rerank:
        raise InputError("A search by radius cannot be ranked again. Drop --rerank or --radius.")
    if rerank and "embedding" not in query:
        raise InputError("The index keeps no relaxed codes, so --rerank needs a photo or a vector.")
    if radius is not None:
        ((distances, ids),) = index.search_radius(query["query_code"], radius, labels, **looks)
        found = _entries(index, distances[:k], ids[:k])
    elif rerank and encoder and encoder.predicted_labels:
        k = k or 10
        count = max(4 * k, _FEWEST_RANKED_BY_LABELS)
        (distances,), (ids,) = index.search(
            query["query_code"], count, labels, query["embedding"], count, **looks
        )
        found = _by_labels(index, _entries(index, distances, ids), query, encoder)[:k]
    else:
        embeddings = query["embedding"] if rerank else None
        (distances,), (ids,) = index.search(
            query["query_code"], k or 10, labels, embeddings, **looks
        )
        found = _entries(index, distances, ids)
    return found


def _entries(index: Index, distances: np.ndarray, ids: np.ndarray) -> list[tuple[int, Entry]]:
    pairs = zip(distances.tolist(), index.get(ids), strict=True)
    return [(distance, entry) for distance, entry in pairs if entry]


def described(entry: Entry) -> dict[str, Any]:
    """Its `id` and `labels`, and the `name` of an upload."""
    name = {"name": entry.history.name} if entry.history and entry.history.name else {}
    return {"id": entry.id, "labels": entry.labels} | name


def as_result(distance: int, entry: Entry, query: Arrays) -> dict[str, Any]:
    result = {"id": entry.id, "distance": distance} | described(entry)
    if "look_code" in query and entry.look_code is not None:
        result["look_distance"] = look_distance(query["look_code"][0], entry.look_code)
    return result


def _by_labels(
    index: Index, found: list[tuple[int, Entry]], query: Arrays, encoder: Encoder
) -> list[tuple[int, Entry]]:
    """The most relevant first, then by look. An entry without tags or scores keeps its place."""
    chances = Chances(index, encoder.require_labels("--rerank"))
    records, rows, unlike = [], [], []
    for record, (distance, entry) in enumerate(found):
        if entry.prediction or chances.columns_of(entry.labels):
            records.append(record)
            rows.append(chances.of(entry))
            unlike.append(as_result(distance, entry, query).get("look_distance", np.inf))
    if not records:
        return found
    # Equal rows must tie exactly, which a matrix product does not promise.
    distinct, back = np.unique(rows, axis=0, return_inverse=True)
    gains = log_gains(str(encoder.relevance), query["label_scores"], distinct)[0, back.ravel()]
    ranked = list(found)
    for record, at in zip(records, np.lexsort((unlike, -gains)), strict=True):
        ranked[record] = found[records[at]]
    return ranked
