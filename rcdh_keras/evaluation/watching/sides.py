"""Encodes the queries and the gallery of a `RetrievalCallback`, for any model and form of data."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import keras
import numpy as np
import tensorflow as tf

from rcdh_keras.codes import Encoded
from rcdh_keras.data.batches import Arrays, joined
from rcdh_keras.data.collection import Collection, is_positional, positional_names
from rcdh_keras.data.decoding.image_size import Size, checked_size
from rcdh_keras.data.labelling.labels import classes_of, multi_hot
from rcdh_keras.encoding.encoder import Encoder
from rcdh_keras.encoding.runtimes import live_model
from rcdh_keras.errors import InputError
from rcdh_keras.evaluation import self_matches
from rcdh_keras.evaluation.watching import side_data
from rcdh_keras.evaluation.watching.side_data import Side
from rcdh_keras.evaluation.watching.thumbnails import Thumbnails
from rcdh_keras.models.batch_parts import only
from rcdh_keras.models.hashing_model import HashingModel
from rcdh_keras.models.inference import as_arrays
from rcdh_keras.models.input_scale import GREY_LEVELS, Range, scaled
from rcdh_keras.models.network import require_scale
from rcdh_keras.models.own_model import OwnModel

_MOST_PATCH_VALUES = 2**28


class _Batch(NamedTuple):
    inputs: Any
    labels: np.ndarray
    keys: list[str]


class _Part(NamedTuple):
    photos: Collection | None
    labels: Any
    codes: Arrays
    keys: list[str]  # Of its rows, unless it is a collection.


class SideEncoder:
    """For one `fit`. It keeps what a frozen backbone makes of the inputs.

    Args:
        network: From inputs to relaxed codes; by default found in `model`.
        label_names: For labels that come without names.
        thumbnails: Gets the images of arrays and datasets, which then have paths.
        pixel_range: What a user's own model is to get of a collection's photos.
    """

    def __init__(
        self,
        model: keras.Model,
        network: keras.Model | None,
        label_names: Sequence[str] = (),
        thumbnails: Thumbnails | None = None,
        pixel_range: Range | None = None,
    ) -> None:
        network = network or model
        self._names, self._thumbnails = list(label_names), thumbnails
        self._hashing = network if isinstance(network, HashingModel) else None
        self._own = OwnModel(network)
        if not self._hashing:
            self._own.check_outputs()  # So that a mistake does not cost an epoch.
        self._relaxed = tf.function((self._hashing or self._own).relaxed, reduce_retracing=True)
        self._pixel_range = pixel_range
        self._from_pixels = tf.function(
            lambda images: self._own.from_pixels(scaled(images, pixel_range or GREY_LEVELS)),
            reduce_retracing=True,
        )
        self._of_collections: Encoder | None = None
        self._features: dict[int, list[_Batch]] = {}
        self._datasets: dict[int, tuple[Collection, tf.data.Dataset]] = {}
        self._keys_of_photos: list[str] = []
        self._rows_of_photos: np.ndarray | None = None
        self._image_size: Size = 0  # Of the images that came as arrays.
        self.bits = self._hashing.bits if self._hashing else 0

    def __call__(self, queries: Side, gallery: Side) -> tuple[Encoded, Encoded]:
        asked = self._encode(queries)
        self._parts = parts = asked, asked if gallery is queries else self._encode(gallery)
        if self._thumbnails:
            self._thumbnails.keep_only({key for part in parts for key in part.keys})
        named = next((part.photos for part in parts if part.photos is not None), None)
        width = named.num_labels if named else self._hashing and self._hashing.num_labels
        width = width or len(self._names) or None
        labels = [
            multi_hot(part.labels, width=width)[0] if width else part.labels for part in parts
        ]
        names = self._names or [f"class {number}" for number in classes_of(*labels)]
        first, second = (
            Encoded.of(self._photos(part, tags, names), part.codes)
            for part, tags in zip(parts, multi_hot(*labels, width=width), strict=True)
        )
        return first, second

    def check(self, side: Side) -> None:
        """Refuse now what would be refused after an epoch, as far as that is known."""
        is_open = not (self._hashing or self._pixel_range) and self._own.model.built
        if is_open and isinstance(side, Collection):
            self._size_for(side)

    def own_rows(self) -> np.ndarray:
        """Each query's row in the gallery, or -1, as the last call ordered them."""
        asked, stored = self._parts
        if asked is stored:
            return np.arange(asked.labels.shape[0])
        if asked.photos is None or stored.photos is None:
            return self_matches.own_rows(self._keys(asked), self._keys(stored))
        if self._rows_of_photos is None or self._counts != (len(asked.photos), len(stored.photos)):
            self._rows_of_photos = self_matches.of_collections(asked.photos, stored.photos)
            self._counts: tuple[int, int] = len(asked.photos), len(stored.photos)
        return self._rows_of_photos

    def _keys(self, part: _Part) -> list[str]:
        """A collection that stands beside arrays is decoded as those are."""
        if part.photos is None:
            return part.keys
        if len(self._keys_of_photos) != len(part.photos):
            batches = part.photos.to_dataset(image_size=self._image_size or 1)
            self._keys_of_photos = [key for x, _ in batches for key in side_data.row_keys(x)]
        return self._keys_of_photos

    def _photos(self, part: _Part, labels: Any, names: list[str]) -> Collection:
        if (photos := part.photos) is None:
            count, width = side_data.require_labels(labels).shape
            paths = [self._thumbnails.path(key) if self._thumbnails else "" for key in part.keys]
            photos = Collection(
                list(map(str, range(count))), paths, labels, positional_names(width)
            )
        if is_positional(photos.label_names) and len(names) == photos.num_labels:
            return dataclasses.replace(photos, labels=photos.sparse_labels, label_names=names)
        return photos

    def _encode(self, side: Side) -> _Part:
        if isinstance(side, Collection) and self._hashing:
            self._of_collections = self._of_collections or live_model.of_model(self._hashing)
            encoded = self._of_collections.encode(side)
            return _Part(encoded.photos, encoded.photos.sparse_labels, encoded.arrays(), [])
        photos, run = None, self._relaxed
        if isinstance(side, Collection):
            photos, dataset = self._dataset(side)
            run = self._from_pixels if photos.vectors is None else run
            batches = (_Batch(x, labels, []) for x, labels in side_data.batches(dataset))
        labels, codes, keys = [], [], []
        # In one pass, since a dataset may shuffle.
        for batch in batches if photos else self._inputs(side):
            outputs = as_arrays(run(batch.inputs))
            self.bits = outputs.pop("embedding").shape[1]
            codes.append(outputs)
            labels.append(batch.labels)
            keys += batch.keys
        if not codes:
            raise InputError("A dataset of the RetrievalCallback is empty.")
        return _Part(photos, np.concatenate(labels), joined(codes), keys)

    def _dataset(self, photos: Collection) -> tuple[Collection, tf.data.Dataset]:
        """The readable ones, for a user's own model."""
        if id(photos) not in self._datasets:
            readable, size = photos.readable(), self._size_for(photos)
            self._datasets[id(photos)] = readable, readable.to_dataset(image_size=size)
        return self._datasets[id(photos)]

    def _size_for(self, photos: Collection) -> Size:
        if photos.vectors is not None:
            return 1
        if len(shape := self._own.spec.shape) != 4:
            raise InputError(f"The model takes {shape}, not photos. Call photos.with_vectors.")
        size = checked_size([side or 224 for side in shape[1:3]])
        require_scale(self._own, size, self._pixel_range)
        return size

    def _inputs(self, side: Side) -> Iterator[_Batch]:
        model = self._hashing
        if not (model and model.image_size and model.backbone) or model.backbone.trainable_weights:
            return self._noted(side)
        if id(side) in self._features:
            return iter(self._features[id(side)])
        return self._keeping(model, side)

    def _noted(self, side: Side) -> Iterator[_Batch]:
        for inputs, labels in side_data.batches(side):
            inputs = only(inputs) if self._hashing else inputs
            keys, images = side_data.row_keys(inputs), side_data.main_input(inputs)
            if len(images.shape) == 4:
                self._image_size = checked_size(tuple(images.shape[1:3]))
            if self._thumbnails:
                self._thumbnails.add(images, keys)
            yield _Batch(inputs, labels, keys)

    def _keeping(self, model: HashingModel, side: Side) -> Iterator[_Batch]:
        """The features, which are kept for the next epoch unless their patches are too large."""
        extract, kept, values = tf.function(model.features, reduce_retracing=True), [], 0
        for batch in self._noted(side):
            values += len(batch.labels) * (model.feature_width - model.pooled_width)
            yield (batch := batch._replace(inputs=extract(batch.inputs)))
            kept.append(batch)
            if values > _MOST_PATCH_VALUES:
                kept.clear()
        if kept:
            self._features[id(side)] = kept
