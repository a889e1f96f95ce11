"""Scores an encoder's codes, and says what the gallery's tags had to do with them."""

from typing import Any, NamedTuple

import numpy as np

from rcdh_keras.codes import Encoded
from rcdh_keras.data.collection import Collection
from rcdh_keras.data.labels import Sparse
from rcdh_keras.data.vocabulary import known_tags
from rcdh_keras.errors import InputError
from rcdh_keras.evaluation import label_scores
from rcdh_keras.evaluation.encoded import all_scores, rank
from rcdh_keras.evaluation.look_scores import results_with_look
from rcdh_keras.evaluation.metrics import Ranking
from rcdh_keras.models.encoder import Encoder
from rcdh_keras.models.tags import with_tags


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
) -> Scored:
    """Score photos that `encoder` has encoded without their tags.

    Args:
        tags: How the gallery's labels shape its codes; only a method that predicts labels can
            use them.
        look: Rank as a search at this look weight does. By default, by Hamming distance alone.
    """
    names, predicted = encoder.label_names or [], gallery.label_scores
    if predicted is not None:
        labels = _tags(gallery.photos, names, tags)
        gallery = with_tags(gallery, labels, tags, encoder.hash_labels)
    ranking = rank(queries, gallery, k)
    if look is None:
        scores = all_scores(ranking)
    else:
        ranking = ranking.of(results_with_look(queries, gallery, encoder.bits, look, ranking.k))
        scores = ranking.scores() | {"look": look}
    scores["tags"] = tags
    if predicted is not None and queries.label_scores is not None and encoder.relevance:
        results = label_scores.results_without_hashing(
            queries.label_scores, predicted, encoder.relevance, ranking.k, labels, tags
        )
        scores["without_hashing"] = ranking.of(results).scores()
        if labels.nnz:
            scores["word_precision"] = label_scores.word_precision(
                gallery.code, labels, encoder.hash_labels, ranking.k
            )
            asked = known_tags(queries.photos, names).sparse_labels
            scores["tag_f1"] = label_scores.tag_f1(queries.label_scores, asked)
    return Scored(scores, ranking, gallery)


def _tags(photos: Collection, names: list[str], tags: str) -> Sparse:
    """Over the encoder's columns. Labels that cannot be matched to those matter only if used."""
    try:
        return known_tags(photos, names).sparse_labels
    except InputError:
        if tags != "ignore":
            raise
        return Sparse((len(photos), len(names)), dtype=np.uint8)
