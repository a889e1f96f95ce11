"""Runs a `HashingModel` that is in memory, and perhaps still training."""

import copy
import dataclasses
import weakref
from collections.abc import Iterator

import numpy as np
from keras import ops

from rcdh_keras.codes import packed
from rcdh_keras.data.batches import Arrays, Batch, map_photos
from rcdh_keras.data.collection import Collection, positional_names
from rcdh_keras.data.decoding import pixels
from rcdh_keras.data.decoding.alterations import Alteration
from rcdh_keras.encoding.encoder import Encoder, Kept, Rows, Runtime
from rcdh_keras.errors import InputError
from rcdh_keras.models.features import FeatureCache, Features, can_cache
from rcdh_keras.models.hashing_model import HashingModel
from rcdh_keras.models.identity import encoder_id
from rcdh_keras.models.runner import Runner

_FEATURES_A_BATCH, _VALUES_A_BATCH = 2048, 2**23


def of_model(model: HashingModel, location: str = "") -> Encoder:
    """It follows the model's weights, so it has an id only if it lies at a `location`.

    With many labels, the `label_scores` of `encode` are sparse and lack those that are too low to
    shape a code.
    """
    if not isinstance(model, HashingModel) or not (model.image_size or model.vector_width):
        raise InputError(
            "This needs a built HashingModel. For any other model, call rk.open_encoder."
        )
    model.inputs_seen.require_photo_scale()
    return Encoder(
        runtime=LiveModel(model),
        id=encoder_id(model) if location else "",
        bits=model.bits,
        location=location,
        label_names=model.label_names or positional_names(model.num_labels),
        relevance=model.scheme.relevance,
        asymmetric=model.scheme.asymmetric,
        vector_width=model.vector_width,
        vector_lengths=model.inputs_seen.vector_lengths,
        tag_completeness=model.tag_completeness,
        _read_roles=lambda: model.roles,
        _has_sparse_scores=True,
    )


def of_edited_copies(encoder: Encoder, edit: Alteration) -> Encoder:
    """From one of `of_model`, one that edits each photo first."""
    runtime = copy.copy(encoder.runtime)
    assert isinstance(runtime, LiveModel)
    runtime.edit = edit
    return dataclasses.replace(encoder, runtime=runtime)


class LiveModel(Runtime):
    """It takes photos' features from the cache while the backbone is frozen."""

    def __init__(self, model: HashingModel) -> None:
        self._model = model
        self.edit: Alteration | None = None
        self._cache: FeatureCache | None = None
        self._features: weakref.WeakKeyDictionary[Collection, dict[Alteration | None, Features]]
        self._runners: dict[tuple[int, bool], Runner] = {}

    def run(self, signature: str, rows: Rows) -> Arrays:
        if signature == "labels":
            codes = self._model.scheme.hash_labels(ops.array(rows))
            return packed({name: ops.convert_to_numpy(u) for name, u in codes.items()})
        return self._of_files(rows) if isinstance(rows, list) else self._of_numbers(rows)

    def batches(self, photos: Collection, kept: Kept) -> Iterator[Batch]:
        if cache := self._current_cache(len(photos)):
            return self._from_features(cache, photos, kept)
        run = self.edit.before(self._of_files) if self.edit else self._of_files
        return map_photos(lambda files: kept(run(files)), photos.paths, "Encoding")

    def _of_files(self, files: list[bytes]) -> Arrays:
        decoding = self._model.image_size, self._model.decoder_version
        return self._of_numbers(pixels.decode_batch(files, *decoding))

    def _of_numbers(self, inputs: np.ndarray) -> Arrays:
        model = self._model
        # It is traced apart for pixels, and again for a new look code.
        if (kind := (inputs.ndim, model.has_look)) not in self._runners:
            backbone = model.backbone if inputs.ndim == 4 else None
            self._runners[kind] = Runner(model.relaxed, model, backbone)
        return packed(self._runners[kind](inputs))

    def _current_cache(self, photos: int) -> FeatureCache | None:
        """That of the backbone's present weights, if it can serve."""
        if not can_cache(self._model, photos):
            return None
        if self._cache and self._model.is_prepared:  # A run leaves a frozen backbone as it is.
            return self._cache
        cache = FeatureCache(self._model)
        if self._cache is None or cache.key != self._cache.key:
            self._cache, self._features = cache, weakref.WeakKeyDictionary()
        return self._cache

    def _from_features(
        self, cache: FeatureCache, photos: Collection, kept: Kept
    ) -> Iterator[Batch]:
        """The photos that fail are tried and named only the first time, not in every epoch."""
        known, edit = self._features.setdefault(photos, {}), self.edit
        if edit not in known:
            features, problems = cache.with_problems(photos, edit)
            yield Batch([], {}, problems)
            known[edit] = features
        readable = set(known[edit].photos.paths)
        rows = [row for row, path in enumerate(photos.paths) if path in readable]
        step = min(_FEATURES_A_BATCH, max(_VALUES_A_BATCH // self._model.feature_width, 1))
        for start in range(0, len(rows), step):
            part = rows[start : start + step]
            vectors = known[edit](np.arange(start, start + len(part)))
            yield Batch(part, kept(self._of_numbers(vectors)), {})
