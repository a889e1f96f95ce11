"""Finds the tags that are probably wrong or missing, and writes them down."""

import csv
import os
import re
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from rcdh_keras import storage
from rcdh_keras.data.collection import Collection
from rcdh_keras.errors import InputError, some
from rcdh_keras.evaluation.grid import has_pictures
from rcdh_keras.evaluation.report import PAGES, shown
from rcdh_keras.methods.parts.completeness import FEWEST_TAGS, Completeness, Curves
from rcdh_keras.methods.parts.out_of_fold import Features, OutOfFold

_WRONG_BELOW, _MISSING_ABOVE = 0.01, 0.9
_LABELS_A_BATCH, _SHOWN = 256, 28
_SECTION = re.compile(r'<section id="audit">.*</section>\s*', re.DOTALL)


class Doubt(NamedTuple):
    row: int
    label: str
    kind: str  # "wrong" or "missing".
    probability: float  # That the photo shows the label, going by the other photos.


def find_doubts(photos: Collection, features: Features, completeness: Completeness) -> list[Doubt]:
    """The surest first."""
    guesses, names = OutOfFold(features, photos.sparse_labels), photos.label_names
    counts = photos.sparse_labels[guesses.rows].sum(axis=0, dtype=np.int64)
    usable = np.minimum(counts, len(guesses.rows) - counts) >= FEWEST_TAGS
    advice = f"needs {FEWEST_TAGS} photos with its tag, and as many without"
    if not usable.any():
        raise InputError(f"No label can be audited: each {advice}.")
    if rare := [name for name, is_usable in zip(names, usable, strict=True) if not is_usable]:
        warnings.warn(f"Not audited, since a label {advice}: {some(rare)}.", stacklevel=2)
    shares = np.full(len(names), completeness.overall)
    shares[: len(completeness.by_label)] = completeness.by_label
    found: list[tuple[float, Doubt]] = []
    every = np.flatnonzero(usable)
    for columns in np.split(every, range(_LABELS_A_BATCH, len(every), _LABELS_A_BATCH)):
        curves = Curves(guesses.scores(columns), guesses.tags(guesses.rows, columns))
        weights = curves.fit(shares[columns])[0]
        for rows, scores in guesses.all_scores(columns):
            logits, tagged = curves.logits(scores, weights), guesses.tags(rows, columns) > 0
            odd = np.where(tagged, logits < logit(_WRONG_BELOW), logits > logit(_MISSING_ABOVE))
            for at, column in zip(*np.nonzero(odd), strict=True):
                kind, odds = "wrong" if tagged[at, column] else "missing", logits[at, column]
                doubt = Doubt(int(rows[at]), names[columns[column]], kind, float(expit(odds)))
                found.append((-abs(odds), doubt))
    return [doubt for _, doubt in sorted(found, key=lambda one: (one[1].kind != "wrong", one[0]))]


def write_csv(path: Path, photos: Collection, doubts: list[Doubt]) -> None:
    with (
        storage.replacing(path) as partial,
        partial.open("w", encoding="utf-8", errors="surrogateescape", newline="") as file,
    ):
        writer = csv.writer(file)
        writer.writerow(["id", "label", "doubt", "probability", "path"])
        for row, label, kind, probability in doubts:
            photo = os.path.abspath(photos.paths[row])
            writer.writerow([photos.ids[row], label, kind, f"{probability:.4g}", photo])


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
