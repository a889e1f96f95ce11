"""Decides what each missing or unknown label is to teach. docs/internals.md says why."""

from collections.abc import Callable
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from rcdh_keras.data.labelling.labels import (
    NOBODY,
    SHARE_OF_A_QUICK_TAGGER,
    LabelStates,
    Shares,
    Sparse,
)
from rcdh_keras.methods.parts.completeness import Completeness, Features, estimate, has_one_tag

FAINT = 0.1  # The most that an unknown label counts as a no.
_USUAL_CHANCE = 0.05  # Of a label on a photo, where nothing says more.
_FEWEST_TO_SETTLE, _MOST_PARTLY_TAGGED_A_PHOTO, _FEWEST_ALIKE = 100, 4, 20
_MOST_YESES_A_NO, _MOST_NOES_A_YES = 3, 8  # Beyond these, people answer only one way.
_THOROUGH = 0.7


class Unknowns(NamedTuple):
    """What a training set's unknown labels teach. It is not saved. Arrays are by label.

    Attributes:
        shares: For `LabelStates`.
        lone_tags: Whether a source's photo with just one tag is only partly tagged.
        of_any: The share that stands for an unknown label, if that label lacks noes.
        of_tagged: The same on a photo that people have tagged, if they count as a source.
        needs_several: Whether such a photo must have several tags and no rejection. Any other
            is then taken for an answer to a question.
        balanced: Whether most answers are rejections, while a source tells how common it is.
        held: The share of the photos to suggest it for, if its answers cannot tell. Otherwise 0.
    """

    shares: Shares = MappingProxyType({})
    lone_tags: bool = False
    of_any: np.ndarray | float = 0
    of_tagged: np.ndarray | float = 0
    needs_several: bool = False
    balanced: np.ndarray | bool = False
    held: np.ndarray | float = 0


class ByName(NamedTuple):
    """What the labels' names say of a training set."""

    is_named: np.ndarray
    chances: Callable[[np.ndarray], np.ndarray]  # From rows to each label's mean chance there.
    suggested: np.ndarray  # The share of all photos that each is suggested for.


def judge(
    features: Features, states: LabelStates, given: float | None, names: ByName | None = None
) -> tuple[Completeness, Unknowns]:
    """The completeness is that of the most complete source, or else that of people's tags.

    Args:
        given: The share of each source that does not state its own.
    """

    def completeness(rows: np.ndarray, share: float | None = given) -> Completeness:
        if share:
            return Completeness(share, (), share < 1 and has_one_tag(states.tags[rows]), "given")
        return estimate(lambda some: features(rows[some]), states.tags[rows])

    is_open = [not (given or one.completeness) and one != NOBODY for one in states.taggers]
    lone = lone_tags(states.tags, np.array(is_open)[states.tagger_of])
    found = {
        at: completeness(
            np.flatnonzero((states.tagger_of == at) & ~lone), one.completeness or given
        )
        for at, one in enumerate(states.taggers)
        if one != NOBODY
    }
    main = max(
        found, key=lambda at: (found[at].overall, (states.tagger_of == at).sum()), default=None
    )
    shares = {
        states.taggers[at]: one.shares(states.shape[1])
        for at, one in found.items()
        # The loss knows the rows of the main source by their having no unknown label.
        if not (at == main and (one.one_tag or lone.any()) and states.shares[at].all())
    }
    answers = _Answers(states, ~states.has_tagger() | lone, names)
    of_people = answers.completeness(completeness, is_given=bool(given))
    usual = (of_people or Completeness(source="given")) if main is None else found[main]
    return usual, answers.unknowns(of_people, usual)._replace(
        shares=shares, lone_tags=bool(lone.any())
    )


def lone_tags(tags: Sparse, among: np.ndarray) -> np.ndarray:
    """The photos with one tag, if they stand out from others that have many."""
    counts = np.diff(tags.indptr) * among
    ones, twos, several = (counts == 1).sum(), (counts == 2).sum(), counts[counts > 1]
    stand_out = min(ones, len(several)) >= _FEWEST_ALIKE and ones > 3 * twos and several.mean() >= 3
    return np.asarray((counts == 1) & stand_out)


class _Answers:
    """What was said of the photos that no source has tagged."""

    def __init__(self, states: LabelStates, partly: np.ndarray, names: ByName | None) -> None:
        photos, labels = states.shape
        nameless = ByName(np.zeros(labels, bool), lambda _: np.zeros(labels), np.zeros(labels))
        self._tags, self._photos, self._names = states.tags, photos, names or nameless
        counts, rows = np.diff(states.tags.indptr) * partly, np.flatnonzero(partly)
        self._yeses, self._noes = (
            matrix[rows].sum(axis=0, dtype=np.int64) for matrix in (states.tags, states.absent)
        )
        sizes = np.bincount(states.tagger_of[~partly], minlength=len(states.taggers))
        self._in_sources = sizes @ (states.shares > 0)
        enough = max(np.count_nonzero(counts) / _MOST_PARTLY_TAGGED_A_PHOTO, _FEWEST_TO_SETTLE)
        self._is_settled = self._in_sources >= enough
        self._say_no = _MOST_YESES_A_NO * self._noes.sum() > self._yeses.sum()
        self._needs_several = bool(self._say_no or lone_tags(states.tags, partly).any())
        is_several = (counts > 1) & (np.diff(states.absent.indptr) == 0)
        self._tagged = np.flatnonzero(is_several if self._needs_several else counts)

    def completeness(
        self, of_rows: Callable[[np.ndarray], Completeness], is_given: bool
    ) -> Completeness | None:
        """Of people's tags, if some label has to be learnt from those."""
        rows, names = self._tagged, self._names
        are_few = self._needs_several and len(rows) < _FEWEST_ALIKE
        if are_few or not self._yeses[~self._is_settled].any():
            return None
        tags = self._tags[rows]
        # Those who pick suggestions mislead `estimate`, so the names' count of labels comes first.
        if names.is_named.any() and not is_given:
            columns = np.flatnonzero(names.is_named)
            share = tags[:, columns].nnz / len(rows) / names.chances(rows)[columns].sum()
            if 0 < share < _THOROUGH:
                return Completeness(round(float(share), 3), source="estimated")
        found = of_rows(rows)._replace(one_tag=False)
        is_quick = found.source == "assumed" and tags.nnz < 2 * len(rows)
        return found._replace(overall=SHARE_OF_A_QUICK_TAGGER) if is_quick else found

    def unknowns(self, of_people: Completeness | None, usual: Completeness) -> Unknowns:
        yeses, noes, names, is_open = self._yeses, self._noes, self._names, ~self._is_settled
        of_tagged = np.zeros(len(yeses))
        if of_people:
            is_a_source = is_open & (~names.is_named | (of_people.overall >= _THOROUGH))
            of_tagged = is_a_source * of_people.shares(len(yeses))
        # Where people say no as well, a label that got mostly yeses is just common.
        unanswered = is_open & (noes == 0 if self._say_no else _MOST_YESES_A_NO * noes <= yeses)
        # A name keeps a label off unrelated photos. Without one, that takes many that lack it.
        judged = self._in_sources + len(self._tagged) * (of_tagged > 0)
        lacks_noes = unanswered & np.where(
            names.is_named, judged < yeses, judged < _FEWEST_TO_SETTLE
        )
        chances = np.where(names.is_named, names.chances(np.arange(self._photos)), _USUAL_CHANCE)
        faint = np.minimum(np.maximum(yeses, 1) / np.maximum(chances * self._photos, 1), FAINT)
        lacks_yeses = is_open & (noes > 0) & (_MOST_NOES_A_YES * yeses.sum() < noes.sum())
        held = (lacks_noes | lacks_yeses) * np.maximum(
            names.suggested + (yeses - noes) / self._photos, yeses / self._photos
        )
        balanced = self._is_settled & (noes > 2 * yeses)
        of_sources = self._tags.sum(axis=0, dtype=np.int64) - yeses + 0.5
        held += balanced * of_sources / (self._in_sources + 1) / usual.shares(len(yeses))
        return Unknowns(
            of_any=lacks_noes * faint,
            of_tagged=of_tagged,
            needs_several=self._needs_several,
            balanced=balanced,
            held=np.minimum(held, 0.95),
        )
