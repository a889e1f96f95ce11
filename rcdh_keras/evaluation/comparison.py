"""Scores two encoders on the same photos, which neither has learnt from."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from rcdh_keras.data.batches import Arrays, gathered
from rcdh_keras.data.collection import Collection, is_positional, states_of
from rcdh_keras.data.labelling.labels import dense
from rcdh_keras.encoding.encoder import Encoder
from rcdh_keras.errors import InputError
from rcdh_keras.evaluation.scores.ranking import Ranking
from rcdh_keras.models.roles import keys_of
from rcdh_keras.models.tags import suggested

MOST_PHOTOS, FEWEST_PHOTOS, _LOOKED_AT_A_PHOTO = 5000, 20, 20
_MOST_RESULTS, _PHOTOS_A_RESULT, _DRAWS, _ERRORS_TO_DIFFER = 100, 10, 200, 2
# From how often each photo is drawn, `[draws, photos]`, to `[draws, 1 + labels]`: of all, of each.
Score = Callable[[np.ndarray], np.ndarray]


class _Outputs(NamedTuple):
    rows: list[int]
    arrays: Arrays

    def of(self, rows: np.ndarray) -> Arrays:
        return {name: values[np.isin(self.rows, rows)] for name, values in self.arrays.items()}


def compare(
    old: Encoder, new: Encoder, photos: Collection, most: int = MOST_PHOTOS
) -> dict[str, Any]:
    """What `rcdh compare --json` prints. Each score has `old`, `new`, `difference` and `noise`.

    The photos search each other without their tags, for `ndcg`. `f1` is of the suggested tags,
    where both encoders suggest any, and over the labels that are known for each photo. The noise
    is the difference's standard error, by drawing photos again. The `verdict` is `"better"`,
    `"worse"`, `"mixed"` or `"alike"`, by the differences that exceed twice their noise.
    """
    photos, left_out = _new_to_both(old, new, photos, most)
    _require_enough(photos, left_out)
    found = [_outputs(encoder, photos) for encoder in (old, new)]
    rows = np.intersect1d(found[0].rows, found[1].rows).astype(int)
    _require_enough(photos := photos.subset(rows), left_out)
    first, second = (one.of(rows) for one in found)
    k, scores = min(max(len(photos) // _PHOTOS_A_RESULT, 10), _MOST_RESULTS), {}
    if (by_old := _ndcg(old, first, photos, k)) and (by_new := _ndcg(new, second, photos, k)):
        scores["ndcg"] = by_old, by_new
    if "tags" in first and "tags" in second:
        scores["f1"] = _f1(first["tags"], photos), _f1(second["tags"], photos)
    if not scores:
        raise InputError("No two of the photos share a label, so nothing can be scored.")
    counts, names = photos.sparse_labels.sum(axis=0).tolist(), photos.label_names
    by_score = {name: _differences(*both, len(photos)) for name, both in scores.items()}
    overall = {name: each[0] for name, each in by_score.items() if each[0]}
    return overall | {
        "verdict": _verdict(list(overall.values())),
        "photos": len(photos),
        "trained_on": left_out,
        "without_record": [role for role, one in (("old", old), ("new", new)) if _may_know(one)],
        "k": k,
        "by_label": {
            names[at]: {"photos": count}
            | {name: each[at + 1] for name, each in by_score.items() if each[at + 1]}
            for at, count in enumerate(counts)
            if count
        },
    }


def is_clear(score: dict[str, float]) -> bool:
    return abs(score["difference"]) > _ERRORS_TO_DIFFER * score["noise"]


def _require_enough(photos: Collection, left_out: int) -> None:
    if len(photos) < FEWEST_PHOTOS:
        raise InputError(
            f"A comparison needs {FEWEST_PHOTOS} tagged photos that are new to both encoders, and "
            f"{len(photos):,} can be read. They learnt from {left_out:,} others. Tag some more."
        )


def _may_know(encoder: Encoder) -> bool:
    return encoder.is_trained and encoder.roles is None


def _new_to_both(
    old: Encoder, new: Encoder, photos: Collection, most: int
) -> tuple[Collection, int]:
    """Those to score, each picture once; and how many were left out as trained on."""
    known = np.random.default_rng(0).permutation(np.flatnonzero(states_of(photos).any_known()))
    photos = photos.subset(known[: _LOOKED_AT_A_PHOTO * most])  # Each has to be read.
    keys = keys_of(photos)
    is_seen = np.zeros(len(keys), bool)
    for roles in filter(None, (old.roles, new.roles)):
        is_seen |= np.isin(keys, roles.train)
    rows = np.flatnonzero(~is_seen & (keys > 0))
    rows = rows[
        np.unique(keys[rows], return_index=True)[1]
    ]  # In an order that is as good as random.
    is_whole = states_of(photos).has_tagger()[rows]
    rows = rows[is_whole] if is_whole.sum() >= max(FEWEST_PHOTOS, len(rows) / 10) else rows
    return photos.subset(np.sort(rows[:most])), int(is_seen.sum())


def _outputs(encoder: Encoder, photos: Collection) -> _Outputs:
    tagger = _tagger(encoder, photos)
    wanted = ("code", "query_code") if encoder.is_trained else ("image_vector",)

    def kept(outputs: Arrays) -> Arrays:
        tags = {"tags": suggested(tagger(outputs))} if tagger else {}
        return {name: outputs[name] for name in wanted} | tags

    return _Outputs(*gathered(encoder.outputs(photos, kept))[:2])


def _tagger(encoder: Encoder, photos: Collection) -> Callable[[Arrays], np.ndarray] | None:
    """A label that the encoder cannot judge is never suggested."""
    own, renames = encoder.predicted_labels, photos.carried.renames if photos.carried else {}
    spellings = {renames.get(name, name): name for name in own}
    names = [spellings.get(name, name) for name in photos.label_names]
    if own and (is_positional(own) or is_positional(names)) and len(own) == len(names):
        names = own
    if {*own}.isdisjoint(names) and not encoder.text_width:
        if own:
            warnings.warn(f"{encoder.location} predicts none of these labels.", stacklevel=4)
        return None
    return encoder.scorer_of(names, strict=False)


def _ndcg(encoder: Encoder, outputs: Arrays, photos: Collection, k: int) -> Score | None:
    rows = np.flatnonzero(photos.known())
    sides = ("query_code", "code") if encoder.is_trained else ("image_vector",) * 2
    labels = photos.sparse_labels[rows]
    try:
        asked, stored = (outputs[name][rows] for name in sides)
        ranking = Ranking(asked, stored, labels, labels, k, np.arange(len(rows)))
    except InputError:  # No two share a label.
        return None
    values, counts = np.zeros(len(photos)), np.zeros((len(photos), 1 + photos.num_labels), "f")
    values[rows] = np.nan_to_num(ranking.per_query["ndcg"])
    counts[rows] = np.column_stack([np.ones(len(rows)), dense(labels)]) * ranking.scored[:, None]
    return _ratio(values[:, None] * counts, counts)


def _f1(tags: np.ndarray, photos: Collection) -> Score:
    states = photos.label_states()
    parts = 2 * (tags & (states > 0)), (tags & (states >= 0)).astype(np.uint8) + (states > 0)
    return _ratio(*(np.column_stack([one.sum(axis=1), one]).astype("f") for one in parts))


def _ratio(above: np.ndarray, below: np.ndarray) -> Score:
    def score(draws: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return np.asarray((draws @ above) / (draws @ below))

    return score


def _differences(old: Score, new: Score, photos: int) -> list[dict[str, float] | None]:
    # Smooth weights, so that a rare label is in every draw.
    draws = np.random.default_rng(0).exponential(size=(_DRAWS + 1, photos)).astype("f")
    draws[0] = 1
    before, after = old(draws), new(draws)
    columns = before[0], after[0], (after - before)[0], (after - before)[1:].std(axis=0)
    names = "old", "new", "difference", "noise"
    return [
        dict(zip(names, row, strict=True)) if np.isfinite(row).all() else None
        for row in np.transpose(columns).tolist()
    ]


def _verdict(scores: list[dict[str, float]]) -> str:
    signs = {score["difference"] > 0 for score in scores if is_clear(score)}
    return (
        "mixed"
        if len(signs) > 1
        else "alike"
        if not signs
        else "better"
        if True in signs
        else "worse"
    )
