"""Encodes the queries or the gallery of a `RetrievalCallback`, for any model and form of data."""

import contextlib
import itertools
from collections.abc import Iterator
from typing import Any, TypeAlias

import keras
import numpy as np
import tensorflow as tf

from rcdh_keras.backbones.outputs import input_shape
from rcdh_keras.codes import Encoded, pack
from rcdh_keras.data.batches import Arrays, joined
from rcdh_keras.data.collection import Collection, positional_names
from rcdh_keras.data.labels import multi_hot
from rcdh_keras.errors import InputError
from rcdh_keras.layers import HashHead, LinearHead
from rcdh_keras.models.hashing_model import HashingModel
from rcdh_keras.models.model_encoder import ModelEncoder

_IMAGES_A_BATCH, _VECTORS_A_BATCH = 32, 2048
_MOST_PATCH_VALUES = 2**28
Side: TypeAlias = Collection | tf.data.Dataset | tuple[Any, Any]
Batches = Iterator[tuple[Any, np.ndarray]]


def checked(side: Any, role: str) -> Side:
    if isinstance(side, Collection):
        return side
    if isinstance(side, tf.data.Dataset):
        if side.cardinality() == tf.data.INFINITE_CARDINALITY:
            raise InputError(f"`{role}` never ends. Give the dataset without repeat().")
        if isinstance(side.element_spec, tuple) and len(side.element_spec) in (2, 3):
            for _, labels in itertools.islice(_batches(side), 1):
                _require_labels(labels)
            return side
    elif isinstance(side, tuple | list) and len(side) == 2:
        inputs, labels = side
        counts = {len(array) for array in (*keras.tree.flatten(inputs), labels)}
        if len(counts) > 1 or 0 in counts:
            raise InputError(f"`{role}` needs one row of labels for each input. Rows: {counts}")
        return keras.tree.map_structure(np.asarray, inputs), _require_labels(np.asarray(labels))
    raise InputError(
        f"`{role}` must be a Collection, a pair (inputs, labels) of arrays, or a tf.data.Dataset "
        f"of such batches. Received: {str(getattr(side, 'element_spec', type(side)))[:200]}"
    )


class SideEncoder:
    """For one `fit`. It keeps what a frozen backbone makes of the inputs.

    Args:
        network: From inputs to relaxed codes; by default found in `model`.
    """

    def __init__(self, model: keras.Model, network: keras.Model | None) -> None:
        network = network or model
        self._hashing = network if isinstance(network, HashingModel) else None
        self._network = self._hashing or _up_to_codes(network)
        if isinstance(self._network, keras.Function):
            _codes_among(self._network.output)  # So that a mistake does not cost an epoch.
        run = self._hashing.relaxed if self._hashing else lambda x: self._network(x, training=False)
        self._relaxed = tf.function(run, reduce_retracing=True)
        self._of_collections: ModelEncoder | None = None
        self._features: dict[int, list[tuple[Any, np.ndarray]]] = {}
        self._readable: dict[int, Collection] = {}
        self.bits = self._hashing.bits if self._hashing else 0

    def __call__(self, queries: Side, gallery: Side) -> tuple[Encoded, Encoded]:
        parts = [asked := self._encode(queries)]
        parts.append(asked if gallery is queries else self._encode(gallery))
        named = next((photos for photos, _, _ in parts if photos is not None), None)
        width = named.num_labels if named else self._hashing and self._hashing.num_labels
        labels = [multi_hot(part[1], width=width)[0] if width else part[1] for part in parts]
        first, second = (
            Encoded.of(photos or _unnamed(tags), codes)
            for (photos, _, codes), tags in zip(parts, multi_hot(*labels, width=width), strict=True)
        )
        return first, second

    def _encode(self, side: Side) -> tuple[Collection | None, np.ndarray, Arrays]:
        photos = None
        if isinstance(side, Collection) and self._hashing:
            self._of_collections = self._of_collections or ModelEncoder(self._hashing)
            encoded = self._of_collections(side)
            return encoded.photos, encoded.photos.sparse_labels, encoded.arrays()
        if isinstance(side, Collection):
            photos = self._readable[id(side)] = self._readable.get(id(side)) or side.readable()
            size = 224 if side.vectors else (input_shape(self._network) or (0, 0))[1] or 224
            side = photos.to_dataset(image_size=size)
        labels, codes = [], []
        for inputs, tags in self._inputs(side):  # In one pass, since a dataset may shuffle.
            relaxed = _codes_among(self._relaxed(inputs))
            self.bits = relaxed["code"].shape[1]
            codes.append({name: pack(u) for name, u in relaxed.items()})
            labels.append(tags)
        if not codes:
            raise InputError("A dataset of the RetrievalCallback is empty.")
        return photos, np.concatenate(labels), joined(codes)

    def _inputs(self, side: Side) -> Batches:
        model = self._hashing
        if not (model and model.image_size and model.backbone) or model.backbone.trainable_weights:
            return _batches(side)
        if id(side) in self._features:
            return iter(self._features[id(side)])
        return self._keeping(model, side)

    def _keeping(self, model: HashingModel, side: Side) -> Batches:
        """The features, which are kept for the next epoch unless their patches are too large."""
        extract, kept, values = tf.function(model.features, reduce_retracing=True), [], 0
        for x, labels in _batches(side):
            values += len(labels) * (model.feature_width - model.pooled_width)
            yield (batch := (extract(x), labels))
            kept.append(batch)
            if values > _MOST_PATCH_VALUES:
                kept.clear()
        if kept:
            self._features[id(side)] = kept


def _codes_among(outputs: Any) -> dict[str, Any]:
    if not (isinstance(outputs, dict) and "code" in outputs):
        u, *others = keras.tree.flatten(outputs)
        outputs = {"code": None if others else u}
    if outputs["code"] is None or len(outputs["code"].shape) != 2:
        raise InputError(
            "Cannot tell which of the model's outputs is its code. Give RetrievalCallback(..., "
            "encoder=keras.Model(inputs, u)), where u is [batch, bits] and a bit is 1 where u > 0."
        )
    return {"code": outputs["code"], "query_code": outputs.get("query_code", outputs["code"])}


def _up_to_codes(model: keras.Model) -> keras.Model:
    """The part of a Functional or Sequential model that ends at its one head; else all."""
    heads = [layer for layer in model.layers if isinstance(layer, HashHead | LinearHead)]
    if len(heads) == 1 and hasattr(model, "inputs"):
        u = keras.tree.flatten(heads[0].output)[0]
        for inputs in (*model.inputs, model.input):  # Labels may be inputs too.
            with contextlib.suppress(ValueError):
                return keras.Model(inputs, u)
    return model


def _batches(side: Any) -> Batches:
    if isinstance(side, tf.data.Dataset):
        for inputs, labels, *_ in side:
            first = keras.tree.flatten(inputs)[0]
            # A model with several losses is given the same labels for each.
            labels = keras.tree.flatten(labels)[0].numpy()
            if len(first.shape) < 2 or first.shape[:1] != labels.shape[:1]:
                raise InputError(
                    "RetrievalCallback needs a dataset of batches. Call batch() on it."
                )
            yield inputs, labels
        return
    inputs, labels = side
    flat = np.ndim(keras.tree.flatten(inputs)[0]) == 2
    step = _VECTORS_A_BATCH if flat else _IMAGES_A_BATCH
    for start in range(0, len(labels), step):
        rows = slice(start, start + step)
        yield keras.tree.map_structure(lambda x: tf.constant(x[rows]), inputs), labels[rows]  # noqa: B023


def _require_labels(labels: np.ndarray) -> np.ndarray:
    (hot,) = multi_hot(labels)
    if hot.ndim != 2 or not ((hot == 0) | (hot == 1)).all():
        raise InputError("RetrievalCallback needs labels of zeros and ones, or class numbers.")
    return labels


def _unnamed(labels: np.ndarray) -> Collection:
    ids = list(map(str, range(len(_require_labels(labels)))))
    return Collection(ids, [""] * len(ids), labels, positional_names(labels.shape[1]))
