"""Decides what each missing or unknown label is to teach. docs/tags.md has the rules."""

from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from rcdh_keras.data.labelling.labels import Sparse
from rcdh_keras.data.labelling.states import NOBODY, LabelStates, Shares
from rcdh_keras.methods.parts.completeness import Completeness, estimate, has_one_tag
from rcdh_keras.methods.parts.out_of_fold import Features

USUAL_CHANCE = 0.05  # Of a label on a photo, where nothing says more.
_FEWEST_TO_SETTLE, _MOST_PARTLY_TAGGED_A_PHOTO, _MOST_TAGS_A_NO = 100, 4, 3
_WEAKEST_NO, _SHARE_OF_A_QUICK_TAGGER = 0.1, 0.3


class Unknowns(NamedTuple):
    """What a training set's unknown labels teach. It is not saved.

    Attributes:
        shares: For `LabelStates`.
        of_any, of_tagged: By label, the share that stands for an unknown one: on any photo, and on
            one that is partly tagged. It is 0 for a label that has enough photos without it.
        balanced: By label, whether most answers are rejections, beside a source that
            settles how common it is.
        lone_tags: Whether a photo with just one tag is only partly tagged.
    """

    shares: Shares = MappingProxyType({})
    of_any: np.ndarray | float = 0
    of_tagged: np.ndarray | float = 0
    balanced: np.ndarray | bool = False
    lone_tags: bool = False


def judge(
    features: Features, states: LabelStates, given: float | None, expected: np.ndarray
) -> tuple[Completeness, Unknowns]:
    """The completeness is that of the most complete source.

    Args:
        given: The share of each source that does not state its own.
        expected: By label, how many of the photos may show it.
    """
    partly = ~states.has_tagger()
    is_open = np.array(
        [not (given or one.completeness) and one != NOBODY for one in states.taggers], bool
    )
    lone = lone_tags(states.tags, is_open[states.tagger_of])
    found = {}
    for at, tagger in enumerate(states.taggers):
        if tagger != NOBODY:
            rows = np.flatnonzero((states.tagger_of == at) & ~lone)
            found[at] = _completeness(features, states.tags, rows, tagger.completeness or given)
    partly |= lone
    tagged = np.flatnonzero(partly & (np.diff(states.tags.indptr) > 0))
    sizes = np.bincount(states.tagger_of[~partly], minlength=len(states.taggers))
    in_sources = sizes @ (states.shares > 0)
    tags, accepted, rejected = (
        matrix.sum(axis=0, dtype=np.int64)
        for matrix in (states.tags, states.tags[tagged], states.absent[np.flatnonzero(partly)])
    )
    is_settled = in_sources >= max(len(tagged) / _MOST_PARTLY_TAGGED_A_PHOTO, _FEWEST_TO_SETTLE)
    noes = np.maximum(in_sources - (tags - accepted), 0) + rejected
    lacks_noes = ~is_settled & (_MOST_TAGS_A_NO * noes <= tags)
    unanswered = ~is_settled & (_MOST_TAGS_A_NO * rejected <= accepted) & (accepted > 0)
    of_people = Completeness(source="given")
    if unanswered.any():
        of_people = _of_people(features, states.tags, tagged, given)
    main = max(found, key=lambda at: (found[at].overall, sizes[at]), default=None)
    shares = {
        states.taggers[at]: one.shares(states.shape[1])
        for at, one in found.items()
        # The loss knows the rows of the main source by their having no unknown label.
        if not (at == main and (one.one_tag or lone.any()) and states.shares[at].all())
    }
    return of_people if main is None else found[main], Unknowns(
        shares,
        lacks_noes * np.minimum(np.maximum(tags, 1) / np.maximum(expected, 1), _WEAKEST_NO),
        unanswered * of_people.shares(states.shape[1]),
        is_settled & (rejected > 2 * accepted),
        bool(lone.any()),
    )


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
    features: Features, tags: Sparse, rows: np.ndarray, given: float | None
) -> Completeness:
    found = _completeness(features, tags, rows, given)._replace(one_tag=False)
    if found.source == "assumed" and tags[rows].nnz < 2 * len(rows):
        return found._replace(overall=_SHARE_OF_A_QUICK_TAGGER)
    return found
