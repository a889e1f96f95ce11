"""Scores a run after each epoch, by photos that it does not train on."""

from pathlib import Path
from typing import Any

import numpy as np

from rcdh_keras.codes import Encoded
from rcdh_keras.errors import InputError
from rcdh_keras.evaluation.encoded import rank
from rcdh_keras.evaluation.watching.callback import RetrievalCallback
from rcdh_keras.training.checkpoint import NOISE
from rcdh_keras.training.split import Split

_FOLDS = 5


def watcher(split: Split, logs: Path, searches_training_photos: bool) -> RetrievalCallback:
    """The validation photos search each other, unless too few of them share a label.

    Args:
        searches_training_photos: For a run that began so, whose epochs must stay comparable.
    """
    held_out, seen = split.validation, split.validation_gallery()
    if not searches_training_photos and _can_search_each_other(split):
        return _AmongThemselves(held_out, held_out, log_dir=logs)
    if held_out.labelled().any():
        return RetrievalCallback(held_out, seen, log_dir=logs, exclude_self=False)
    queries = seen.subset(seen.labelled()).subset(slice(500))
    # Where no two photos share a label, there is nothing else to find.
    shared = (seen.sparse_labels.sum(axis=0)[queries.sparse_labels.indices] > 1).any()
    return _TrainingScores(queries, seen, log_dir=logs, exclude_self=bool(shared))


def _can_search_each_other(split: Split) -> bool:
    labels = split.validation.sparse_labels
    folds = np.arange(labels.shape[0]) % _FOLDS
    holders = sum((labels[folds == fold].sum(axis=0) > 0).astype(int) for fold in range(_FOLDS))
    return bool(np.any(holders > 1))


class _AmongThemselves(RetrievalCallback):
    """Each fifth of the photos searches the others, so that none finds itself."""

    def _scores(self, queries: Encoded, gallery: Encoded) -> tuple[dict[str, float], Any]:
        folds, rankings = np.arange(len(gallery.code)) % _FOLDS, []
        for fold in np.unique(folds):
            sides = _rows(gallery, folds == fold), _rows(gallery, folds != fold)
            try:
                rankings.append((rank(*sides, self._depths[-1]), *sides))
            except InputError:  # This fifth shares no label with the others.
                continue
        each = [self._logs(ranking) for ranking, _, _ in rankings]
        ndcg = [ranking.per_query["ndcg"][ranking.scored] for ranking, _, _ in rankings]
        counts = list(map(len, ndcg))
        logs = {n: float(np.average([one[n] for one in each], weights=counts)) for n in each[0]}
        return logs | {NOISE: float(np.concatenate(ndcg).std() / sum(counts) ** 0.5)}, rankings[0]


class _TrainingScores(RetrievalCallback):
    """Without a validation part it shows training photos, which must not choose the epoch."""

    prefix = "train"


def _rows(encoded: Encoded, rows: np.ndarray) -> Encoded:
    return Encoded(encoded.photos.subset(rows), encoded.code[rows], encoded.query_code[rows])
