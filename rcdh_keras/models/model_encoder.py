"""The encoder of a model that is in memory, and perhaps still training."""

import weakref
from collections.abc import Callable, Iterator

import numpy as np
import tensorflow as tf

from rcdh_keras.codes import SCORE_FLOOR, Encoded
from rcdh_keras.data.batches import Arrays, Batch, gathered, map_photos
from rcdh_keras.data.collection import Collection, positional_names, require_inputs
from rcdh_keras.data.decoding import images
from rcdh_keras.data.decoding.alterations import Alteration
from rcdh_keras.data.labelling.labels import FEW_LABELS, Sparse
from rcdh_keras.errors import InputError
from rcdh_keras.models.encoder import Encoder
from rcdh_keras.models.features import FeatureCache, Features, can_cache
from rcdh_keras.models.hashing_model import HashingModel
from rcdh_keras.models.identity import encoder_id
from rcdh_keras.models.inference import as_arrays

_FEATURES_A_BATCH, _VALUES_A_BATCH = 2048, 2**23


class ModelEncoder(Encoder):
    """Encodes with a model's current weights, from cached features while its backbone is frozen.

    With many labels, the `label_scores` of `encode` are sparse and lack those that are too low to
    shape a code.
    """

    def __init__(self, model: HashingModel, location: str = "") -> None:
        if not isinstance(model, HashingModel) or not (model.image_size or model.vector_width):
            raise InputError(
                "This needs a built HashingModel. For any other model, call rk.open_encoder."
            )
        model.inputs_seen.require_photo_scale()
        self._model, self.location = model, location
        self.bits, self.vector_width = model.bits, model.vector_width
        self.label_names = model.label_names or positional_names(model.num_labels)
        self.asymmetric, self.relevance = model.scheme.asymmetric, model.scheme.relevance
        self.roles = model.roles
        self._cache: FeatureCache | None = None
        self._features: weakref.WeakKeyDictionary[Collection, dict[Alteration | None, Features]]
        # The second argument has it traced apart for pixels, and again for a new look code.
        self._relaxed = tf.function(lambda inputs, _: model.relaxed(inputs), reduce_retracing=True)

    @property
    def id(self) -> str:  # type: ignore[override]
        return encoder_id(self._model)

    @property
    def tag_completeness(self) -> float:  # type: ignore[override]
        return self._model.tag_completeness

    @property
    def _vector_lengths(self) -> list[float] | None:  # type: ignore[override]
        return self._model.inputs_seen.vector_lengths

    def __call__(self, photos: Collection, edit: Alteration | None = None) -> Encoded:
        """The photos' codes; with `edit`, those of edited copies."""
        rows, outputs, _ = gathered(self.outputs(photos, self._kept, edit))
        return Encoded.of(photos.subset(rows), outputs)

    def run(self, files: list[bytes]) -> Arrays:
        self.require_photos()
        decoding = self._model.image_size, self._model.decoder_version
        with images.photo_errors():
            return self._run_vectors(images.decode_batch(tf.constant(files), *decoding))

    def outputs(
        self,
        photos: Collection,
        kept: Callable[[Arrays], Arrays] = dict,
        edit: Alteration | None = None,
    ) -> Iterator[Batch]:
        require_inputs(photos, self.vector_width, "The model")
        if photos.vectors is not None:
            return super().outputs(photos, kept)
        if cache := self._current_cache(len(photos)):
            return self._from_features(cache, photos, kept, edit)
        run = edit.before(self.run) if edit else self.run
        return map_photos(lambda files: kept(run(files)), photos.paths, "Encoding")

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
        self,
        cache: FeatureCache,
        photos: Collection,
        kept: Callable[[Arrays], Arrays],
        edit: Alteration | None,
    ) -> Iterator[Batch]:
        """The photos that fail are tried and named only the first time, not in every epoch."""
        known = self._features.setdefault(photos, {})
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
            yield Batch(part, kept(self._run_vectors(vectors)), {})

    def _run_vectors(self, vectors: np.ndarray) -> Arrays:
        kind = len(vectors.shape), self._model.has_look
        return as_arrays(self._relaxed(tf.convert_to_tensor(vectors), str(kind)))

    def _hash_labels(self, scores: np.ndarray) -> Arrays:
        return as_arrays(self._model.scheme.hash_labels(tf.constant(scores)))

    def _kept(self, outputs: Arrays) -> Arrays:
        outputs = super()._kept(outputs)
        if (scores := outputs.get("label_scores")) is not None and scores.shape[1] > FEW_LABELS:
            outputs["label_scores"] = Sparse(scores * (scores > SCORE_FLOOR))
        return outputs
