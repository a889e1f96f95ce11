"""Which photos a run trains on, validates on and is scored on."""

import hashlib
import json
import os
import warnings
from typing import NamedTuple, Self

import numpy as np

from rcdh_keras.data.collection import Collection, match_labels, states_of
from rcdh_keras.data.labelling.label_check import warn_if_all_alike
from rcdh_keras.data.labelling.labels import Said
from rcdh_keras.errors import InputError

MOST_QUERIES, MOST_VALIDATION = 2000, 500
FEWEST_VALIDATION = 50  # Fewer would choose the best epoch by noise.
_VALIDATION_GALLERY = 5000
_FEWEST_WHOLE = 200  # With fewer fully tagged photos, the partly tagged ones are scored too.
_UNTAGGED = 2000, 10_000  # As many as there are tagged photos, within these bounds.


class Split(NamedTuple):
    train: Collection
    validation: Collection
    queries: Collection
    gallery: Collection

    @classmethod
    def of(
        cls,
        photos: Collection,
        queries: Collection | int | None = None,
        gallery: Collection | None = None,
        validation: Collection | int | None = None,
        seed: int = 0,
        needs_labels: bool = True,
        takes_unknown: bool = False,
    ) -> Self:
        """Cut `photos` up. Those whose labels are unknown are not scored.

        Args:
            queries: A collection, or how many to hold out: by default a tenth, at most 2,000.
            gallery: What the queries search; by default all other photos.
            validation: How many more to hold out for choosing the best epoch: by default a
                twentieth, at most 500, and none of fewer than 1,000 photos.
            needs_labels: False for a method that reads none. It trains on unknown photos too.
            takes_unknown: True for `label-first`, which learns from rejections, and from a sample
                of the untagged photos.
        """
        if not photos.labelled().any():
            if needs_labels:
                raise nothing_to_learn()
            if not isinstance(queries, Collection) or gallery is None:
                if queries or gallery or validation:
                    raise InputError(
                        "No photo has a label, so none can be scored. Leave out --validation, and "
                        "give --queries and --gallery both as labelled DATA, or neither."
                    )
                return cls(photos, photos.subset(slice(0)), photos.subset(slice(0)), photos)
            train = _without(photos, queries, "training set")
            return cls(train, train.subset(slice(0)), *match_labels(queries, gallery))
        everything, photos = photos, photos.subset(scorable(photos))
        warn_if_all_alike(photos.sparse_labels)
        if isinstance(queries, Collection):
            photos = _without(photos, queries, "training set")
        else:
            count = min(len(photos) // 10, MOST_QUERIES) if queries is None else queries
            photos, queries = photos.split(count, seed)
        gallery = photos if gallery is None else _without(gallery, queries, "gallery")
        if len(queries):
            queries, gallery = match_labels(queries, gallery)
        if validation is None:
            validation = min(len(photos) // 20, MOST_VALIDATION)
            validation *= validation >= FEWEST_VALIDATION
        if isinstance(validation, Collection):
            train, held_out = photos.without({*validation.paths}), validation
        elif validation >= len(photos):
            raise InputError(
                f"--validation {validation} leaves none of {len(photos)} photos to train on."
            )
        else:
            train, held_out = photos.split(validation, seed + 1)
        if not scorable(everything).all():
            held = set(map(os.path.abspath, (*held_out.paths, *queries.paths)))
            train = everything.subset([os.path.abspath(p) not in held for p in everything.paths])
            train = _to_learn_from(train, takes_unknown, seed) if needs_labels else train
        return cls(train, held_out, queries, gallery)

    def without(self, paths: set[str]) -> "Split":
        return Split(*(part.without(paths) for part in self)) if paths else self

    def validation_gallery(self) -> Collection:
        """Training photos to search after every epoch, where validation photos are too few.

        Never of the gallery: where that is separate, its labels are part of the test.
        """
        photos = self.train.without_unknown()
        return photos.split(_VALIDATION_GALLERY)[1] if len(photos) > _VALIDATION_GALLERY else photos

    def fingerprint(self, version: int = 2) -> str:
        """As a run of this format version records it."""
        digest = hashlib.sha256()
        for part in self:
            digest.update(json.dumps([part.ids, part.label_names]).encode())
            labels = part.sparse_labels.sorted_indices()
            for start in range(0, len(part), 4096) if version == 1 else ():
                digest.update(labels[start : start + 4096].toarray().tobytes())
            if version > 1:
                digest.update(np.concatenate([labels.indptr, labels.indices], dtype="<i8").data)
            if version > 3 and part.said:
                digest.update(np.packbits(states_of(part).has_tagger()).data)
                said = (part.said.get(id, Said()) for id in part.ids)
                digest.update(json.dumps([[*map(sorted, one[1:])] for one in said]).encode())
            digest.update("".join(part.vectors.stamps() if part.vectors else ()).encode())
        return digest.hexdigest()[:32]


def scorable(photos: Collection) -> np.ndarray:
    """Those that a source has tagged. If they are few, all that have any tag."""
    known = photos.known()
    whole = states_of(photos).has_tagger() if photos.said else known
    return whole if whole.sum() >= min(_FEWEST_WHOLE, known.sum() / 2) else known


def _to_learn_from(photos: Collection, takes_unknown: bool, seed: int) -> Collection:
    if not takes_unknown:
        return photos.without_unknown()
    kept = states_of(photos).any_known()
    count = np.clip(photos.known().sum(), *_UNTAGGED)
    kept[np.random.default_rng(seed).permutation(np.flatnonzero(~kept))[:count]] = True
    return photos.subset(kept)


def nothing_to_learn() -> InputError:
    return InputError(
        "No photo has a label, so there is nothing to learn. Give a label file, or a folder with "
        "one folder for each label. To search for look-alikes without labels, give "
        "--method pca-itq."
    )


def _without(photos: Collection, queries: Collection, role: str) -> Collection:
    asked = set(map(os.path.abspath, queries.paths))
    kept = np.array([os.path.abspath(path) not in asked for path in photos.paths], bool)
    if not kept.any():
        raise InputError(f"Every photo of the {role} is also a query. Give --queries a number.")
    if kept.all():
        return photos
    warnings.warn(f"Left {(~kept).sum():,} queries out of the {role}.", stacklevel=2)
    return photos.subset(kept)
