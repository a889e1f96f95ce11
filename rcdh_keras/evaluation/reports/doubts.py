"""Finds the tags that are probably wrong or missing, and writes them down."""

import os
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from rcdh_keras import storage
from rcdh_keras.data import spreadsheets
from rcdh_keras.data.collection import Collection
from rcdh_keras.errors import InputError, some
from rcdh_keras.evaluation.reports.grid import has_pictures
from rcdh_keras.evaluation.reports.report import PAGES, shown
from rcdh_keras.methods.parts.completeness import (
    FEWEST_TAGS,
    Completeness,
    Curves,
    Features,
    OutOfFold,
)

_WRONG_BELOW, _MISSING_ABOVE = 0.02, 0.9
_LABELS_A_BATCH, _CONTEXT_LABELS, _SHOWN = 256, 64, 24
_SECTION = re.compile(r'<section id="audit">.*</section>\s*', re.DOTALL)
_RIDGE, _NEWTON_STEPS = 3.0, 6


class Doubt(NamedTuple):
    row: int
    label: str
    kind: str  # "wrong" or "missing".
    probability: float  # That the photo shows the label, going by the other photos.


def find_doubts(photos: Collection, features: Features, completeness: Completeness) -> list[Doubt]:
    """The wrong ones and then the missing ones, each surest first."""
    guesses, names = OutOfFold(features, photos.sparse_labels), photos.label_names
    counts = photos.sparse_labels[guesses.rows].sum(axis=0, dtype=np.int64)
    usable = np.minimum(counts, len(guesses.rows) - counts) >= FEWEST_TAGS
    advice = f"needs {FEWEST_TAGS} photos with its tag, and as many without"
    if not usable.any():
        raise InputError(f"No label can be audited: each {advice}.")
    if rare := [name for name, is_usable in zip(names, usable, strict=True) if not is_usable]:
        warnings.warn(f"Not audited, since a label {advice}: {some(rare)}.", stacklevel=2)
    shares = completeness.shares(len(names))
    every, usual = np.flatnonzero(usable), np.argsort(-counts, kind="stable")[:_CONTEXT_LABELS]
    batches = np.split(every, range(_LABELS_A_BATCH, len(every), _LABELS_A_BATCH))
    found = [
        Doubt(row, names[column], kind, probability)
        for columns in batches
        for row, column, kind, probability in _odd(guesses, columns, shares[columns], usual)
    ]
    return sorted(found, key=lambda one: (one.kind != "wrong", -abs(one.probability - 0.5)))


def _odd(
    guesses: OutOfFold, columns: np.ndarray, shares: np.ndarray, usual: np.ndarray
) -> Iterator[tuple[int, int, str, float]]:
    curves = Curves(guesses.scores(columns), guesses.tags(guesses.rows, columns))
    weights, contexts = curves.fit(shares)[0], {}
    for rows, scores in guesses.all_scores(columns):
        tags, context = guesses.tags(rows, columns), guesses.tags(rows, usual)
        shown = expit(curves.logits(scores, weights))
        for at, column in enumerate(columns.tolist()):
            known, tagged = (shares[at] * shown[:, at], context[:, usual != column]), tags[:, at]
            is_first = column not in contexts
            if is_first:
                contexts[column] = TagContext(*known, tagged)
            chances = contexts[column].chances(*known, tagged if is_first else None) / shares[at]
            for row in np.flatnonzero((tagged > 0) & (chances < _WRONG_BELOW)):
                yield int(rows[row]), column, "wrong", float(chances[row])
            chances = np.minimum(chances, shown[:, at])
            for row in np.flatnonzero((tagged == 0) & (chances > _MISSING_ABOVE)):
                yield int(rows[row]), column, "missing", float(chances[row])


def write_csv(path: Path, photos: Collection, doubts: list[Doubt]) -> None:
    rows = [
        (photos.ids[row], label, kind, f"{probability:.4g}", os.path.abspath(photos.paths[row]))
        for row, label, kind, probability in doubts
    ]
    spreadsheets.write(path, [("id", "label", spreadsheets.DOUBT, "probability", "path"), *rows])


def add_to_report(path: Path, photos: Collection, doubts: list[Doubt]) -> None:
    """In place of an earlier audit. A run without queries gets a report of just this."""
    kinds = {kind: [one for one in doubts if one.kind == kind] for kind in ("wrong", "missing")}
    section = PAGES.get_template("doubts.html").render(
        counts={kind: len(found) for kind, found in kinds.items()},
        doubts={
            kind: [shown(photos, one.row) | one._asdict() for one in found[:_SHOWN]]
            for kind, found in kinds.items()
        },
        pictures=has_pictures(photos),
    )
    blank = PAGES.get_template("page.html").render(title="Doubtful tags")
    page = _SECTION.sub("", path.read_text("utf-8")) if path.is_file() else blank
    page = page.replace("</body>", f"{section}\n</body>")
    storage.write_text(path, page.encode("utf-8", "replace").decode())


# Corrects the chance of a photo's tag by its other tags: a puppy is seldom without a dog.


class TagContext:
    """A logistic regression for one label.

    Args:
        chances: Of its tag, from each photo's features alone.
        others: The photos' other tags, multi-hot.
        tagged: Whether each has this one.
    """

    def __init__(self, chances: np.ndarray, others: np.ndarray, tagged: np.ndarray) -> None:
        start, inputs = _inputs(chances, others)
        self._weights, ridge = np.zeros(inputs.shape[1]), _RIDGE * np.eye(inputs.shape[1])
        for _ in range(_NEWTON_STEPS):
            fitted = expit(start + inputs @ self._weights)
            self._inverse = np.linalg.inv(inputs.T * (fitted * (1 - fitted)) @ inputs + ridge)
            gradient = inputs.T @ (tagged - fitted) - _RIDGE * self._weights
            self._weights += np.clip(self._inverse @ gradient, -1, 1)

    def chances(
        self, chances: np.ndarray, others: np.ndarray, fitted_to: np.ndarray | None
    ) -> np.ndarray:
        """For the photos that it was `fitted_to`, as if each had been left out."""
        start, inputs = _inputs(chances, others)
        logits = start + inputs @ self._weights
        if fitted_to is not None:
            fitted, reach = expit(logits), (inputs @ self._inverse * inputs).sum(axis=1)
            leverage = np.minimum(reach * fitted * (1 - fitted), 0.9)
            logits -= reach * (fitted_to - fitted) / (1 - leverage)
        return np.asarray(expit(logits))


def _inputs(chances: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    start = logit(np.clip(chances, 1e-9, 1 - 1e-6))
    return start, np.column_stack([np.ones(len(start)), start / 3, others])
