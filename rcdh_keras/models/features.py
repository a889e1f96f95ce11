"""A frozen backbone's features, computed once and kept in the user's cache folder."""

import functools
import hashlib
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, cast

import numpy as np

from rcdh_keras import storage
from rcdh_keras.data.batches import Arrays, Batch, share_photos
from rcdh_keras.data.collection import Collection, require_inputs
from rcdh_keras.data.decoding.alterations import Alteration
from rcdh_keras.data.decoding.photo_files import report_skipped
from rcdh_keras.data.decoding.sidecar_turn import stated_turn
from rcdh_keras.errors import InputError
from rcdh_keras.models import extraction, feature_parts
from rcdh_keras.models.extraction import Extractor
from rcdh_keras.models.feature_parts import Part, Patches
from rcdh_keras.models.protocol import Hashing
from rcdh_keras.progress import announce, progress_bar

_PHOTOS_A_SHARD, _BYTES_A_SHARD = 4096, 2**27
_TOKENS_A_BATCH = 16
_PHOTOS_WORTH_CONVERTING, _WORTH_IT_FOR_A_TRANSFORMER = 4000, 600
_KEY = np.dtype("S16")
Lookup = Callable[[np.ndarray], np.ndarray]


class Features:
    """Memory-mapped features. Calling it with rows of `photos` gives their vectors."""

    def __init__(
        self,
        photos: Collection,
        shards: list[np.ndarray],
        places: np.ndarray,
        unpack: Lookup = np.asarray,
        followed_by: "Features | None" = None,
    ) -> None:
        self.photos, self._shards, self._places = photos, shards, places
        self._unpack, self._followed_by = unpack, followed_by

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        shards, offsets = self._places[rows].T
        stored = np.empty((len(shards), *self._shards[0].shape[1:]), self._shards[0].dtype)
        for shard in np.unique(shards):
            stored[shards == shard] = self._shards[shard][offsets[shards == shard]]
        own = self._unpack(stored)
        return np.concatenate([own, self._followed_by(rows)], 1) if self._followed_by else own


def features_of(model: Hashing, photos: Collection) -> tuple[Collection, Lookup]:
    """The photos that can be used, and their own vectors or else their cached pooled features."""
    return _looked_up(model, photos, lambda: FeatureCache(model, [Part(model)]))


def inputs_of(model: Hashing, photos: Collection) -> tuple[Collection, Lookup]:
    """As `features_of`, but with any patches that the model scores."""
    return _looked_up(model, photos, lambda: FeatureCache(model))


def _looked_up(
    model: Hashing, photos: Collection, cache: Callable[[], "FeatureCache"]
) -> tuple[Collection, Lookup]:
    require_inputs(photos, model.vector_width, "The model")
    if photos.vectors is not None:
        return photos, photos.vectors
    features = cache().features(photos)
    return features.photos, features


def can_cache(model: Hashing, photos: int) -> bool:
    """Whether the backbone is frozen, and the patches of so many photos are not too large."""
    if not model.backbone or model.backbone.trainable_weights:
        return False
    tokens = model.tokens
    return not tokens or tokens.grid <= feature_parts.largest_grid(photos, tokens.depth)


def usual_parts(model: Hashing) -> list[Part]:
    """Those that the model takes in place of photos."""
    return [Part(model), *([Patches(model)] if model.patch_grid else [])]


class FeatureCache:
    """A `HashingModel`'s features, keyed by its backbone, image size and stages, and by each file.

    Args:
        parts: What to keep; by default `usual_parts`. One pass computes all that are missing.
    """

    def __init__(self, model: Hashing, parts: Sequence[Part] | None = None) -> None:
        model.inputs_seen.require_photo_scale()
        self._model, self._parts = model, parts or usual_parts(model)
        self.key = "".join(part.key for part in self._parts)
        self._extract: Extractor | None = None
        self._tried_lite = False

    def features(self, photos: Collection, edit: Alteration | None = None) -> Features:
        """The features of those photos that can be read; a warning names the others.

        With `edit`, they are the features of edited copies.
        """
        features, problems = self.with_problems(photos, edit)
        report_skipped(problems, len(photos))
        return features

    def with_problems(
        self, photos: Collection, edit: Alteration | None = None
    ) -> tuple[Features, dict[str, str]]:
        """`features`, and in place of the warning the cause for each path that is left out."""
        problems: dict[str, str] = {}
        keys = np.array([_file_key(path, edit) for path in photos.paths], _KEY)
        stored, lacking = self._look_up(keys)
        if len(missing := np.flatnonzero(lacking.any(axis=0))):
            paths = [photos.paths[row] for row in missing]
            stored.clear()  # Each mapped shard holds an open file.
            problems = self._compute(paths, keys[missing], lacking[:, missing], edit)
            stored, lacking = self._look_up(keys)
        found = ~lacking.any(axis=0)
        if lost := {photos.paths[row] for row in np.flatnonzero(~found)} - problems.keys():
            raise InputError(
                f"The features of {len(lost):,} photos were removed from {storage.cache_folder()} "
                "meanwhile, or cannot be read there. Run this again to compute them."
            )
        usable, features = photos.subset(found), None
        for part, (shards, places) in reversed(list(zip(self._parts, stored, strict=True))):
            features = Features(usable, shards, places[found], part.unpacked, features)
        return cast(Features, features), problems

    def fill_from(self, tokens: Features, blocks: int) -> None:
        """Compute what is missing from the tokens that enter the last `blocks`."""
        keys = np.array([_file_key(path, None) for path in tokens.photos.paths], _KEY)
        lacking = self._look_up(keys)[1]
        if len(missing := np.flatnonzero(lacking.any(axis=0))):
            network = extraction.from_tokens(self._model, blocks)

            def batches() -> Iterator[Batch]:
                with progress_bar("Computing the tuned features", len(missing)) as advance:
                    for rows in np.array_split(missing, len(missing) // _TOKENS_A_BATCH + 1):
                        yield Batch(rows.tolist(), _packed(network(tokens(rows)), self._parts), {})
                        advance(len(rows))

            self._store(batches(), keys, lacking)

    def _look_up(self, keys: np.ndarray) -> tuple[list[Any], np.ndarray]:
        """Each part's shards and places; and `[parts, keys]`, true where a part lacks a key."""
        stored = [part.look_up(keys) for part in self._parts]
        return stored, np.array([places[:, 0] < 0 for _, places in stored])

    def _compute(
        self, paths: list[str], keys: np.ndarray, lacking: np.ndarray, edit: Alteration | None
    ) -> dict[str, str]:
        model = self._model
        if not edit:
            announce(f"Computing the features of {len(paths):,} photos with {model.backbone.name}.")
        enough = _WORTH_IT_FOR_A_TRANSFORMER if model.tokens else _PHOTOS_WORTH_CONVERTING
        if len(paths) >= enough and not self._tried_lite:
            self._extract, self._tried_lite = extraction.lite_extractor(model, self._parts), True
        self._extract = network = self._extract or extraction.extractor(model, self._parts)
        extract = edit.before(network) if edit else network
        function = functools.partial(_extracted, extract, self._parts)
        return self._store(share_photos(function, paths, "Computing features"), keys, lacking)

    def _store(
        self, batches: Iterable[Batch], keys: np.ndarray, lacking: np.ndarray
    ) -> dict[str, str]:
        problems: dict[str, str] = {}
        pending: list[Batch] = []
        try:
            for batch in batches:
                problems |= batch.problems
                pending.append(batch)
                if _fill_a_shard(pending):
                    full, pending = pending, []
                    self._write(full, keys, lacking)
        finally:
            self._write(pending, keys, lacking)
        return problems

    def _write(self, batches: list[Batch], keys: np.ndarray, lacking: np.ndarray) -> None:
        rows = np.array([row for batch in batches for row in batch.rows], int)
        for part, lacks in zip(self._parts, lacking[:, rows], strict=True):
            if lacks.any():
                values = [batch.outputs[part.name] for batch in batches if batch.rows]
                part.write(np.concatenate(values)[lacks], keys[rows[lacks]])


def _extracted(extract: Extractor, parts: Sequence[Part], files: list[bytes]) -> Arrays:
    return _packed(extract(files), parts)


def _packed(outputs: Arrays, parts: Sequence[Part]) -> Arrays:
    return {part.name: part.packed(outputs) for part in parts}


def _fill_a_shard(batches: list[Batch]) -> bool:
    size = sum(values.nbytes for batch in batches for values in batch.outputs.values())
    return size >= _BYTES_A_SHARD or sum(len(batch.rows) for batch in batches) >= _PHOTOS_A_SHARD


def _file_key(path: str, edit: Alteration | None) -> bytes:
    turn = f" turned {stated}" if (stated := stated_turn(path)) else ""
    text = os.fsencode(f"{os.path.abspath(path)} {storage.file_stamp(path)}{edit or ''}{turn}")
    return hashlib.blake2b(text, digest_size=_KEY.itemsize).digest()
