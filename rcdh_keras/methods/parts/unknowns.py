"""Decides what each missing or unknown label is to teach. docs/tags.md has the rules."""

from collections.abc import Callable
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from rcdh_keras.data.labelling.labels import Sparse
from rcdh_keras.data.labelling.states import NOBODY, LabelStates, Shares
from rcdh_keras.methods.parts.completeness import Completeness, estimate, has_one_tag
from rcdh_keras.methods.parts.out_of_fold import Features

FAINT = 0.1  # The most that an unknown label counts as a no.
_USUAL_CHANCE = 0.05  # Of a label on a photo, where nothing says more.
_FEWEST_TO_SETTLE, _MOST_PARTLY_TAGGED_A_PHOTO, _MOST_TAGS_A_NO, _MOST_NOES_A_TAG = 100, 4, 3, 8
_THOROUGH, _SHARE_OF_A_QUICK_TAGGER = 0.7, 0.3


class Unknowns(NamedTuple):
    """What a training set's unknown labels teach. It is not saved.

    Attributes:
        shares: For `LabelStates`.
        of_any, of_tagged: By label, the share that stands for an unknown one: on any photo, and on
            one that is partly tagged. It is 0 for a label that has enough photos without it.
        balanced: By label, whether most answers are rejections, beside a source that
            settles how common it is.
        lone_tags: Whether a photo with just one tag is only partly tagged.
        held: By label, the share of the photos that show it, if its answers are too one-sided to
            tell. Otherwise it is 0.
    """

    shares: Shares = MappingProxyType({})
    of_any: np.ndarray | float = 0
    of_tagged: np.ndarray | float = 0
    balanced: np.ndarray | bool = False
    lone_tags: bool = False
    held: np.ndarray | float = 0


class ByName(NamedTuple):
    """What the labels' names say of a training set."""

    is_named: np.ndarray
    chances: Callable[[np.ndarray], np.ndarray]  # From rows to each label's mean chance there.


def judge(
    features: Features, states: LabelStates, given: float | None, names: ByName | None = None
) -> tuple[Completeness, Unknowns]:
    """The completeness is that of the most complete source.

    Args:
        given: The share of each source that does not state its own.
    """
    photos, labels = states.shape
    is_open = np.array(
        [not (given or one.completeness) and one != NOBODY for one in states.taggers]
    )
    lone = lone_tags(states.tags, is_open[states.tagger_of])
    found = {}
    for at, tagger in enumerate(states.taggers):
        if tagger != NOBODY:
            rows = np.flatnonzero((states.tagger_of == at) & ~lone)
            found[at] = _completeness(features, states.tags, rows, tagger.completeness or given)
    partly = ~states.has_tagger() | lone
    tagged = np.flatnonzero(partly & (np.diff(states.tags.indptr) > 0))
    sizes = np.bincount(states.tagger_of[~partly], minlength=len(states.taggers))
    in_sources = sizes @ (states.shares > 0)
    accepted, rejected = (
        matrix.sum(axis=0, dtype=np.int64)
        for matrix in (states.tags[tagged], states.absent[np.flatnonzero(partly)])
    )
    is_settled = in_sources >= max(len(tagged) / _MOST_PARTLY_TAGGED_A_PHOTO, _FEWEST_TO_SETTLE)
    is_named = names.is_named if names else np.zeros(labels, bool)
    # Where people say no as well, a label that got mostly yeses is just common.
    says_no = _MOST_TAGS_A_NO * rejected.sum() > accepted.sum()
    unanswered = ~is_settled & (
        rejected == 0 if says_no else _MOST_TAGS_A_NO * rejected <= accepted
    )
    of_people, of_tagged = Completeness(source="given"), np.zeros(labels, np.float32)
    if (unanswered & (accepted > 0)).any() and not says_no:
        of_people = _of_people(features, states.tags, tagged, given, names)
        is_a_source = ~is_named | (of_people.overall >= _THOROUGH)
        of_tagged = (unanswered & is_a_source) * of_people.shares(labels)
    # A name keeps a label off unrelated photos. Without one, that takes many that lack it.
    judged = in_sources + len(tagged) * (of_tagged > 0)
    lacks_noes = unanswered & np.where(is_named, judged <= accepted, judged < _FEWEST_TO_SETTLE)
    chances = np.where(is_named, names.chances(np.arange(photos)) if names else 0, _USUAL_CHANCE)
    faint = np.minimum(np.maximum(accepted, ~is_named) / np.maximum(chances * photos, 1), FAINT)
    main = max(found, key=lambda at: (found[at].overall, sizes[at]), default=None)
    shares = {
        states.taggers[at]: one.shares(labels)
        for at, one in found.items()
        # The loss knows the rows of the main source by their having no unknown label.
        if not (at == main and (one.one_tag or lone.any()) and states.shares[at].all())
    }
    balanced = is_settled & (rejected > 2 * accepted)
    only_noes = ~is_settled & (rejected > 0) & (_MOST_NOES_A_TAG * accepted.sum() < rejected.sum())
    held = lacks_noes * chances + only_noes * np.maximum(chances - rejected / photos, chances / 10)
    if main is not None:
        of_sources = states.tags.sum(axis=0, dtype=np.int64) - accepted + 0.5
        held += balanced * np.minimum(
            of_sources / (in_sources + 1) / found[main].shares(labels), 0.9
        )
    unknowns = Unknowns(shares, lacks_noes * faint, of_tagged, balanced, bool(lone.any()), held)
    return of_people if main is None else found[main], unknowns


def lone_tags(tags: Sparse, among: np.ndarray) -> np.ndarray:
    """The photos with one tag, if they stand out from others that have many."""
    counts = np.diff(tags.indptr) * among
    ones, twos, several = (counts == 1).sum(), (counts == 2).sum(), counts[counts > 1]
    stand_out = min(ones, len(several)) >= 20 and ones > 3 * twos and several.mean() >= 3
    return np.asarray((counts == 1) & stand_out)


def _completeness(
    features: Features, tags: Sparse, rows: np.ndarray, given: float | None
) -> Completeness:
    if given:
        return Completeness(given, (), given < 1 and has_one_tag(tags[rows]), "given")
    return estimate(lambda some: features(rows[some]), tags[rows])


def _of_people(
    features: Features, tags: Sparse, rows: np.ndarray, given: float | None, names: ByName | None
) -> Completeness:
    """Those who pick suggestions mislead `estimate`, so the names' count of labels comes first."""
    if names and not given:
        columns = np.flatnonzero(names.is_named)
        share = tags[rows][:, columns].nnz / len(rows) / names.chances(rows)[columns].sum()
        if 0 < share < _THOROUGH:
            return Completeness(round(float(share), 3), source="estimated")
    found = _completeness(features, tags, rows, given)._replace(one_tag=False)
    if found.source == "assumed" and tags[rows].nnz < 2 * len(rows):
        return found._replace(overall=_SHARE_OF_A_QUICK_TAGGER)
    return found
