"""Runs a `HashingModel` over arrays, datasets and collections, as its export would."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from rcdh_keras.backbones.layer_tree import in_float32
from rcdh_keras.backend import compiled
from rcdh_keras.codes import as_array, packed
from rcdh_keras.data.batches import Arrays, joined
from rcdh_keras.data.collection import Collection
from rcdh_keras.data.vectors import Vectors, require_finite, require_like_training, require_width
from rcdh_keras.errors import InputError
from rcdh_keras.models.batch_parts import each_batch, is_dataset, only, unpacked
from rcdh_keras.models.features import features_of
from rcdh_keras.models.protocol import Hashing

_IMAGES_A_BATCH, _VECTORS_A_BATCH = 32, 2048
_PHOTOS_FOR_A_LOOK_CODE = 10_000


def encode(model: Hashing, inputs: Any) -> Arrays:
    relaxed, parts, done = compiled(model.relaxed, model), [], 0
    with in_float32(model):
        for batch in _batches(inputs):
            if not model.built:
                model.build(batch.shape)
            if model.patch_grid and len(batch.shape) == 2:
                model.features(batch)  # Checks it here, where its error stays as it is.
            if model.vector_width:
                require_width(batch.shape[-1], "`inputs`", model.vector_width, "The model")
                require_finite(batch, "`inputs`", range(done, done + len(batch)))
                vectors = Vectors(batch, file="`inputs`")
                require_like_training(vectors, model.inputs_seen.vector_lengths)
                done += len(batch)
            parts.append(packed(relaxed(batch)))
    model.scheme.check_trained()
    return joined(parts)


def pooled_features(model: Hashing) -> Callable[[np.ndarray], np.ndarray]:
    return compiled(lambda inputs: model.pooled(model.features(inputs)), model)


def sample_of_features(model: Hashing, photos: Any, seed: int) -> np.ndarray:
    """Those of random rows of a collection or an array, or of a dataset's first batches."""
    if not model.built:
        raise InputError("The model is not built yet. Call fit before fit_look.")
    if not is_dataset(photos):
        photos = only(photos) if isinstance(photos, dict) else photos
        order = np.random.default_rng(seed).permutation(len(photos))
        rows = np.sort(order[:_PHOTOS_FOR_A_LOOK_CODE])
        if isinstance(photos, Collection) and len(photos):
            readable, features = features_of(model, photos.subset(rows))
            return features(np.arange(len(readable)))
        photos = as_array(photos)[rows] if len(photos) else []
    extract = pooled_features(model)
    parts = []
    with in_float32(model):
        for batch in _batches(photos):
            parts.append(extract(batch))
            if sum(map(len, parts)) >= _PHOTOS_FOR_A_LOOK_CODE:
                break
    return np.concatenate(parts)


def _batches(inputs: Any) -> Iterator[np.ndarray]:
    if is_dataset(inputs):
        batches = (unpacked(batch)[0] for batch in each_batch(inputs))
    elif isinstance(inputs, Collection):
        raise InputError(
            "Give an array or a dataset here, such as photos.to_dataset(). An encoder from "
            "rk.open_encoder takes a collection, and says which photos it could read."
        )
    else:
        array = as_array(only(inputs) if isinstance(inputs, dict) else inputs)
        step = _VECTORS_A_BATCH if array.ndim == 2 else _IMAGES_A_BATCH
        batches = (array[at : at + step] for at in range(0, len(array), step))
    batch = None
    for batch in batches:
        if len(batch.shape) not in (2, 4):
            raise InputError(
                "Inputs must be batches of images [n, h, w, 3] or of features [n, width]. "
                f"Received: shape {batch.shape}"
            )
        yield batch
    if batch is None:
        raise InputError("The inputs are empty, so there is nothing to encode.")
