"""Scores an encoder's codes, and says how far training photos and tags have helped them."""

import os
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from rcdh_keras.codes import Encoded
from rcdh_keras.data.collection import Collection
from rcdh_keras.data.labelling.labels import Sparse
from rcdh_keras.data.labelling.vocabulary import known_tags
from rcdh_keras.encoding.encoder import Encoder
from rcdh_keras.errors import InputError
from rcdh_keras.evaluation.encoded import all_scores, rank
from rcdh_keras.evaluation.scores import label_scores
from rcdh_keras.evaluation.scores.label_scores import results_with_look
from rcdh_keras.evaluation.scores.ranking import Ranking
from rcdh_keras.models.tags import with_tags

TrainedOn = Callable[[Collection], np.ndarray]


# Tells the photos that an encoder was trained on from those that are new to it.


def trained_on(training: Collection) -> TrainedOn:
    """By path; or by id, where the training photo's file has gone, as after a move."""
    paths = set(map(os.path.abspath, training.paths))
    by_id = dict(zip(training.ids, training.paths, strict=True))

    def among(photos: Collection) -> np.ndarray:
        found = [
            os.path.abspath(path) in paths or (id in by_id and not os.path.exists(by_id[id]))
            for id, path in zip(photos.ids, photos.paths, strict=True)
        ]
        return np.array(found, bool)

    return among


# Scores an encoder's codes, and says what the gallery's tags had to do with them.


class Scored(NamedTuple):
    scores: dict[str, Any]
    ranking: Ranking
    gallery: Encoded  # With the codes that were searched.


def score(
    encoder: Encoder,
    queries: Encoded,
    gallery: Encoded,
    k: int = 100,
    tags: str = "ignore",
    look: float | None = None,
    trained_on: TrainedOn | None = None,
    own_rows: np.ndarray | None = None,
) -> Scored:
    """Score photos that `encoder` has encoded without their tags.

    Args:
        tags: How the gallery's labels shape its codes; only a method that predicts labels can
            use them.
        look: Rank as a search at this look weight does. By default, by Hamming distance alone.
        trained_on: Which photos the encoder was trained on, if that is known.
        own_rows: Each query's row in the gallery, or -1. Its search leaves that out.
    """
    names, predicted, untagged = encoder.label_names or [], gallery.label_scores, gallery
    if predicted is not None:
        labels = _tags(gallery.photos, names, tags)
        gallery = with_tags(gallery, labels, tags, encoder.hash_labels)
    ranking = rank(queries, gallery, k, own_rows)
    if look is None:
        scores = all_scores(ranking)
    else:
        ranking = ranking.of(results_with_look(queries, gallery, encoder.bits, look, ranking.depth))
        scores = ranking.scores() | {"look": look}
    scores |= {"tags": tags, "tag_completeness": encoder.tag_completeness}
    scores["gallery"] = len(gallery.code)
    scores["random"] = _in_random_order(queries, gallery, k, own_rows)
    if own_rows is not None and own_rows.max() >= 0:
        scores["own_rows_left_out"] = int((own_rows >= 0).sum())
    sides = {"queries": queries, "gallery": untagged}
    new = {"queries": np.ones(len(queries.code), bool)}
    if trained_on:
        new = {role: ~trained_on(side.photos) for role, side in sides.items()}
        scores["trained_on"] = {role: int((~rows).sum()) for role, rows in new.items()}
    if predicted is not None and queries.label_scores is not None and encoder.relevance:
        results = label_scores.results_without_hashing(
            queries.label_scores, predicted, encoder.relevance, ranking.depth, labels, tags
        )
        scores["without_hashing"] = ranking.of(results).scores()
        if labels.nnz:
            known = {"queries": known_tags(queries.photos, names).sparse_labels, "gallery": labels}
            _add_word_scores(scores, encoder, sides, known, new)
    return Scored(scores, ranking, gallery)


def _in_random_order(
    queries: Encoded, gallery: Encoded, k: int, own_rows: np.ndarray | None
) -> dict[str, float]:
    random = np.random.default_rng(0)
    asked, stored = (
        random.integers(256, size=(len(s.code), 8), dtype="u1") for s in (queries, gallery)
    )
    ranking = rank(
        Encoded(queries.photos, asked, asked), Encoded(gallery.photos, stored, stored), k, own_rows
    )
    return {name: value for name, value in all_scores(ranking).items() if isinstance(value, float)}


def _add_word_scores(
    scores: dict[str, Any],
    encoder: Encoder,
    sides: dict[str, Encoded],
    labels: dict[str, Sparse],
    new: dict[str, np.ndarray],
) -> None:
    """On photos that are `new` to the encoder, and coded without their tags."""
    role = max(new, key=lambda role: new[role].sum())
    rows = np.flatnonzero(new[role])
    if (having := labels[role][rows]).nnz:
        scores["word_precision"] = label_scores.word_precision(
            sides[role].code[rows], having, encoder.hash_labels, scores["k"]
        )
        counts = having.sum(axis=0, dtype=np.int64)
        scores["random"]["word_precision"] = float(counts[counts > 0].mean() / len(rows))
        scores["words_searched"] = {role: len(rows)}
    rows = np.flatnonzero(new["queries"])
    if (having := labels["queries"][rows]).nnz:
        predicted = sides["queries"].arrays()["label_scores"][rows]
        scores["tag_f1"] = label_scores.tag_f1(predicted, having)
        scores["random"]["tag_f1"] = label_scores.shuffled_tag_f1(predicted, having)


def _tags(photos: Collection, names: list[str], tags: str) -> Sparse:
    """Over the encoder's columns. Labels that cannot be matched to those matter only if used."""
    try:
        return known_tags(photos, names).sparse_labels
    except InputError:
        if tags != "ignore":
            raise
        return Sparse((len(photos), len(names)), dtype=np.uint8)
