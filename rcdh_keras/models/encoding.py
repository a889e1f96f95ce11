"""Codes from a model that is still in memory, perhaps still training."""

import numpy as np
import tensorflow as tf

from rcdh_keras.data import images
from rcdh_keras.data.batches import Arrays, gathered, joined, map_photos
from rcdh_keras.data.collection import Collection
from rcdh_keras.errors import InputError
from rcdh_keras.evaluation.encoded import Encoded
from rcdh_keras.models.features import FeatureCache, Features
from rcdh_keras.models.hashing_model import HashingModel
from rcdh_keras.search.codes import pack

_FEATURES_A_BATCH = 2048


class ModelEncoder:
    """Encodes with a model's current weights, from cached features if its backbone is frozen.

    Make a new one after the backbone is frozen, unfrozen or given other weights.
    """

    def __init__(self, model: HashingModel) -> None:
        if not isinstance(model, HashingModel) or not model.image_size:
            raise InputError(
                "Encoding photos needs a built HashingModel with an image backbone. For other "
                "models, score their codes with rk.evaluate."
            )
        self._model = model
        self._cache = (
            FeatureCache(model) if model.backbone and not model.backbone.trainable_weights else None
        )
        self._features: dict[Collection, Features] = {}
        self._embed = tf.function(model.embed, reduce_retracing=True)
        self._size = model.image_size

    def __call__(self, photos: Collection) -> Encoded:
        if self._cache is None:
            rows, codes, _ = gathered(map_photos(self._from_files, photos.paths, "Encoding"))
            return Encoded(photos.subset(rows), **codes)
        if photos not in self._features:
            self._features[photos] = self._cache.features(photos)
        features = self._features[photos]
        every = np.arange(len(features.photos))
        parts = [
            self._codes(tf.constant(features(every[start : start + _FEATURES_A_BATCH])))
            for start in range(0, len(every), _FEATURES_A_BATCH)
        ]
        return Encoded(features.photos, **joined(parts))

    def _from_files(self, files: list[bytes]) -> Arrays:
        with images.photo_errors():
            pixels = images.decode_batch(tf.constant(files), self._size)
        return self._codes(pixels)

    def _codes(self, inputs: tf.Tensor) -> Arrays:
        stored, query = self._embed(inputs)
        return {"code": pack(stored), "query_code": pack(query)}
