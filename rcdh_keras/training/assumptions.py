"""Says what a run takes its tags to mean."""

import itertools
import warnings

import numpy as np

from rcdh_keras.data.collection import Collection, states_of
from rcdh_keras.errors import some
from rcdh_keras.methods.parts.method import Method


def in_words(scheme: Method, photos: Collection) -> list[str]:
    """After `look_at_tags`, for the training photos."""
    states, unknowns = states_of(photos), scheme.unknowns
    lines, advice = [], " Training corrects for that." if scheme.completeness.overall < 1 else ""
    if len(unknowns.shares) > 1:
        each = (
            f"{one.name} {np.mean(own):.0%}" for one, own in unknowns.shares.items() if one.name
        )
        lines.append(f"The share of their photos' labels that the sources tag: {some(each)}.")
    elif states.has_tagger().any() or np.any(unknowns.of_tagged):
        lines.append(scheme.completeness.in_words() + advice)
    if unknowns.lone_tags:
        lines.append("Many photos have just one tag, so their other labels count as unknown.")
    partly, untagged = ~states.has_tagger(), ~states.any_known()
    if partly.any():
        rows = np.flatnonzero(partly)
        lines.append(
            f"It learns from {len(photos) - partly.sum():,} tagged photos, from "
            f"{states.tags[rows].nnz:,} yeses and {states.absent[rows].nnz:,} noes on "
            f"{(partly & ~untagged).sum():,} others, and from {untagged.sum():,} untagged ones."
        )
    if scheme.label_start:
        is_named = scheme.label_start.share.numpy() > 0
        others = some(itertools.compress(photos.label_names, ~is_named))
        rest = f" The others, {others}, are no words." if is_named.any() and others else ""
        lines.append(
            f"{is_named.sum():,} of {len(is_named):,} labels start from their names.{rest}"
        )
    return lines


def require_known_enough(scheme: Method, photos: Collection) -> None:
    """For a method that does not estimate what unknown labels are."""
    states = states_of(photos).for_masking()
    if states.has_unknown():
        scheme.require_masking()
    if names := list(itertools.compress(photos.label_names, states.assumed)):
        warnings.warn(
            f"Too few photos are known to lack {some(names)}, so {scheme.name} takes a missing tag "
            "of theirs for a no. The method label-first estimates how many are missing.",
            stacklevel=2,
        )
