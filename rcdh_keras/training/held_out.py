"""Keeps a library's held-out photos the same from one run to the next, so that runs compare."""

from pathlib import Path

import numpy as np

from rcdh_keras.data.collection import Collection, states_of
from rcdh_keras.encoding.encoder import Encoder
from rcdh_keras.errors import InputError
from rcdh_keras.models.roles import Roles, keys_of
from rcdh_keras.training.run_folder import RunFolder
from rcdh_keras.training.split import (
    FEWEST_VALIDATION,
    MOST_QUERIES,
    MOST_VALIDATION,
    Split,
    scorable,
)

_SHARE_OF_QUERIES, _SHARE_OF_VALIDATION = 0.1, 0.05


def fixed_split(
    earlier: Roles | None,
    photos: Collection,
    queries: Collection | int | None = None,
    gallery: Collection | None = None,
    validation: int | None = None,
    seed: int = 0,
    **options: bool,
) -> Split:
    """As `Split.of`, but a photo keeps its `earlier` role, and a new one's goes by its picture."""
    can_score = scorable(photos)
    # Where photos are scored on a few answers each, the rejections count too.
    is_of_answers = (can_score & ~(states := states_of(photos)).has_tagger()).any()
    rows = np.flatnonzero(states.any_known() if is_of_answers else can_score)
    keys = keys_of(photos.subset(rows))
    # Queries lie at one end, and validation photos at the other.
    place = np.where(keys > 0, keys / 2**64, 0.5)
    if earlier:
        place[np.isin(keys, earlier.train)] = 0.5
        place[np.isin(keys, earlier.queries)] -= 1
        place[np.isin(keys, earlier.validation)] += 1
    order = np.argsort(place, kind="stable")
    asked = 0 if isinstance(queries, Collection) else queries
    if asked is None:
        asked = min(int((place < _SHARE_OF_QUERIES).sum()), MOST_QUERIES)
    if validation is None:
        validation = min(int((place > 1 - _SHARE_OF_VALIDATION).sum()), MOST_VALIDATION)
        validation *= validation >= FEWEST_VALIDATION or bool(earlier and len(earlier.validation))
    if not 0 <= asked + validation < len(rows) or asked < 0:  # That says what is wrong with them.
        return Split.of(photos, queries, gallery, validation, seed, **options)
    first, last = (np.sort(rows[some]) for some in (order[:asked], order[len(rows) - validation :]))
    if not isinstance(queries, Collection):
        own = photos.subset(first[can_score[first]])
        queries = own if own.labelled().any() else 0
    rest = photos.subset(np.setdiff1d(np.arange(len(photos)), [*first, *last[~can_score[last]]]))
    held_out = photos.subset(last[can_score[last]])
    return Split.of(rest, queries, gallery, held_out, seed, **options)


def with_roles(encoder: Encoder) -> Encoder:
    """A model of an earlier release has none, but its run folder lists the photos."""
    run = RunFolder(Path(encoder.location))
    if encoder.roles or not (encoder.location and (run.split / "train.csv").is_file()):
        return encoder
    try:
        counts, vectors = run.read_record()["photos"], run.vectors()
        train = run.part("train", vectors).without_unknown()
        others = (
            run.part(role, vectors) if counts[role] else train.subset([])
            for role in Roles._fields[1:]
        )
        if keys_of(train).all():
            encoder.roles = Roles.of(train, *others)
    except InputError:  # Its vectors have moved. A comparison then says that it has no record.
        pass
    return encoder
