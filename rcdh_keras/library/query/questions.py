"""What to put before a library's owner: the likely tags, and those that are least sure."""

from collections.abc import Sequence
from typing import Any, cast

import numpy as np
import scipy

from rcdh_keras.backbones.name_scores import is_word
from rcdh_keras.data.batches import Arrays
from rcdh_keras.data.labelling.names import folded
from rcdh_keras.data.labelling.vocabulary import nearest_names
from rcdh_keras.encoding.encoder import Encoder
from rcdh_keras.encoding.label_scorer import LabelScorer
from rcdh_keras.errors import InputError
from rcdh_keras.library.chances import MOST_BY_NAME, Chances, label_scorer
from rcdh_keras.library.query.scorers import LIKELY
from rcdh_keras.models.tags import suggested
from rcdh_keras.search import notes
from rcdh_keras.search.in_folder.index import HammingIndex
from rcdh_keras.search.in_folder.whole_scan import WholeScan
from rcdh_keras.search.interface import Index

_MOST_FROM_A_SERVER = 16_000
_CHANCE = 0.25  # Some, or a burst of like photos would fill the list.


def suggestions(
    index: Index, encoder: Encoder, outputs: Arrays, threshold: float
) -> dict[str, float]:
    """For one photo's outputs: each suggested label's score, the likeliest first."""
    chances = Chances(index, encoder.predicted_labels)
    names = [*chances.columns, *_labels_by_name(index, encoder, chances)]
    (scores,) = label_scorer(index, encoder, names)(outputs)
    likely = np.flatnonzero(suggested(scores, threshold))
    return {names[at]: float(scores[at]) for at in sorted(likely, key=lambda at: -scores[at])}


def _labels_by_name(index: Index, encoder: Encoder, chances: Chances) -> list[str]:
    """The library's most used labels that the encoder has not learnt, if it can read them."""
    if not (encoder.text_width and index.text_width):
        return []
    counts = index.label_counts()
    names = [
        name for name in counts if counts[name] and name not in chances.columns and is_word(name)
    ]
    return sorted(sorted(names, key=lambda name: -counts[name])[:MOST_BY_NAME])


def chosen(
    index: Index, encoder: Encoder, count: int, labels: Sequence[str]
) -> list[dict[str, Any]]:
    """As `Library.questions`."""
    chances = Chances(index, encoder.predicted_labels)
    spellings = {folded(name): name for name in (*notes.labels_in_use(index), *chances.columns)}
    renames = notes.renames(index.notes)
    known = {*notes.labels_in_use(index), *chances.columns}
    asked = [name if name in known else spellings.get(folded(name), name) for name in labels]
    asked = list(dict.fromkeys(renames.get(name, name) for name in asked))
    asked = asked or [*chances.columns, *_labels_by_name(index, encoder, chances)]
    scorer = _scorer_of_all(asked, index, encoder, chances)
    if not isinstance(index, HammingIndex):
        index = index.among(index.untagged(0, _MOST_FROM_A_SERVER))
    scan = WholeScan(cast(HammingIndex, index))
    is_open = scan.passing([])
    # Their source has named all that they show, of the labels that the encoder has learnt.
    is_whole = scan.tagged(chances.columns) & ~scan.partly_tagged()
    best, which = np.full(scan.size, -np.inf), np.zeros(scan.size, int)
    scores = np.zeros(scan.size)
    for at, label in enumerate(asked):
        odds, family = scorer.odds(label, scan), [label, *notes.below(index.notes, label)]
        is_answered = scan.tagged(family) | scan.rejected(label)
        is_answered |= is_whole & (label in chances.columns)
        noise = np.random.default_rng(list(label.encode(errors="replace"))).gumbel(size=len(odds))
        doubt = (
            scipy.special.log_expit(odds - LIKELY)
            + scipy.special.log_expit(LIKELY - odds)
            + _CHANCE * noise
        )
        is_best = is_open & ~is_answered & (doubt > best)
        best[is_best], which[is_best], scores[is_best] = doubt[is_best], at, odds[is_best]
    rows = np.argsort(-best, kind="stable")[: min(count, np.isfinite(best).sum())]
    return [
        {"id": id, "label": asked[which[row]], "score": float(scipy.special.expit(scores[row]))}
        for id, row in zip(scan.ids(rows), rows, strict=True)
    ]


def _scorer_of_all(
    asked: list[str], index: Index, encoder: Encoder, chances: Chances
) -> LabelScorer:
    if not (encoder.text_width and index.text_width):
        encoder.require_labels("Choosing questions")
    if not asked:
        raise InputError("The library has no labels yet. Name some to be asked about.")
    scorer = label_scorer(index, encoder, asked)
    for name in scorer.unjudged:
        nearest = f" {nearest_names(name, chances.names)}" if chances.names else ""
        raise InputError(f"The encoder cannot judge the label {name[:200]!r}.{nearest}")
    return scorer
