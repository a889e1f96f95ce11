"""Catches labels that are no labels, whatever file they came from."""

import re
import warnings

import numpy as np

from rcdh_keras.data.collection import Collection
from rcdh_keras.data.labelling import captions, names
from rcdh_keras.data.labelling.labels import Sparse
from rcdh_keras.data.paths import looks_like_photo
from rcdh_keras.data.readers.flags import flag, number
from rcdh_keras.errors import InputError, some

_JSON = re.compile(r"""["']\s*:|^[\[{]\s*["'{\[]|["'\]}]\s*[\]}]$|^[\[{][^\]}]*$|^[^\[{]*[\]}]$""")
_TIME = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d.*)?")
_ENOUGH_PHOTOS = 20


def require_labels(photos: Collection, source: str) -> None:
    counts = photos.sparse_labels.sum(axis=0, dtype=np.int64)
    used = {name: int(n) for name, n in zip(photos.label_names, counts, strict=True) if n}
    if "" in used:
        raise InputError(
            f"{source}: {used['']:,} photos have a label whose name is empty. Name it, or give "
            f"{flag('drop-label', '')}."
        )
    for cause, odd in _faults(used, len(photos)).items():
        if odd:
            mend = "Check the columns (--label-column, --ignore-column, --format)"
            if len(odd) <= 5 and len(odd) < len(used):
                mend += f", or give {flag('drop-label', *odd)}"
            raise InputError(
                f"{source}: some labels look like {cause}: {some(odd)}. {photos.reading} {mend}. "
                "If they are meant, give --trust-labels."
            )
    if missing := [name for name in used if name in ("NA", "None", "-", "?")]:
        warnings.warn(
            f"{source}: {missing[0]!r} counts as a label. If it stands for none, give "
            f"{flag('drop-label', missing[0])}.",
            stacklevel=3,
        )
    if len(used) >= 5 * _ENOUGH_PHOTOS and _mostly_once(used):
        warnings.warn(
            f"{source}: nearly every label is on one photo only, as ids or captions would be: "
            f"{some(used, 3)}. Check --label-column and --separator.",
            stacklevel=3,
        )


def warn_if_all_alike(labels: Sparse) -> None:
    counts, tagged = labels.sum(axis=0, dtype=np.int64), np.count_nonzero(np.diff(labels.indptr))
    if tagged > 1 and ((counts == 0) | (counts == tagged)).all() and tagged > 0.9 * labels.shape[0]:
        warnings.warn(
            "The photos all have the same labels, so there is nothing to learn, and any order of "
            "results scores about 1. Check the labels with `rcdh inspect`.",
            stacklevel=1,
        )


def _faults(used: dict[str, int], photos: int) -> dict[str, list[str]]:
    """A few odd tags among many are a vocabulary's own, so most checks ask for a share."""
    tags = sum(used.values())

    def common(odd: list[str], share: float) -> list[str]:
        return odd if sum(map(used.__getitem__, odd)) >= share * tags else []

    splits = [name for name in used if names.is_split(name)]
    most_photos = sum(map(used.__getitem__, splits)) >= 0.9 * photos
    return {
        "numbers from a measurement": _measured(used),
        "pieces of JSON": common(list(filter(_JSON.search, used)), 0.02),
        "captions": common([n for n in used if used[n] == 1 and captions.is_caption(n)], 0.34),
        "the names of splits": splits
        if most_photos and (len(splits) > 1 or len(used) == 1)
        else [],
        "bookkeeping": [name for name in used if names.key(name) in names.NEVER_LABELS]
        or common([name for name in used if _TIME.fullmatch(name) or looks_like_photo(name)], 0.1),
    }


def _measured(used: dict[str, int]) -> list[str]:
    values = {name: value for name in used if (value := number(name)) is not None}
    if len(values) < len(used) / 2 and sum(used[name] for name in values) < sum(used.values()) / 4:
        return [name for name in ("-1", "-1.0") if name in used]
    if odd := [name for name, value in values.items() if value < 0 or value % 1]:
        return odd
    # Class numbers recur. Coordinates, sizes and ids hardly do.
    counts, mixed = {name: used[name] for name in values}, len(values) < len(used)
    spread = max(values.values(), default=0) > 3 * len(values)
    many = len(values) >= (4 if mixed else 2.5 * _ENOUGH_PHOTOS)
    return list(values) if many and spread and _mostly_once(counts, 0.6 if mixed else 0.9) else []


def _mostly_once(counts: dict[str, int], share: float = 0.95) -> bool:
    return sum(count == 1 for count in counts.values()) >= share * sum(counts.values())
