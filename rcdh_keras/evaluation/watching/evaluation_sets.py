"""The queries and the gallery of a `RetrievalCallback`: their forms, thumbnails and codes."""

import dataclasses
import operator
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import keras
import numpy as np
import xxhash
from PIL import Image

from rcdh_keras.backend import compiled
from rcdh_keras.codes import Encoded, as_array, packed
from rcdh_keras.data import pipeline
from rcdh_keras.data.batches import Arrays, joined
from rcdh_keras.data.collection import Collection, is_positional, positional_names
from rcdh_keras.data.decoding.conventions import Size, checked_size
from rcdh_keras.data.labelling.labels import classes_of, multi_hot
from rcdh_keras.encoding.encoder import Encoder
from rcdh_keras.encoding.network import require_scale
from rcdh_keras.encoding.runtimes import live_model
from rcdh_keras.errors import InputError
from rcdh_keras.evaluation import self_matches
from rcdh_keras.models.batch_parts import each_batch, is_dataset, is_endless, is_tf_data, only
from rcdh_keras.models.hashing_model import HashingModel
from rcdh_keras.models.input_watch import GREY_LEVELS, LEAST_BRIGHTEST, Range, scaled
from rcdh_keras.models.own_model import OwnModel

_IMAGES_A_BATCH, _VECTORS_A_BATCH = 32, 2048
EvaluationSet: TypeAlias = Any  # A collection, a dataset, or a pair of arrays.
Batches = Iterator[tuple[Any, np.ndarray]]
_SIZE = 96
_MOST_PATCH_VALUES = 2**28


# The forms that the queries and the gallery of a `RetrievalCallback` may have.


def checked(side: Any, role: str) -> EvaluationSet:
    if isinstance(side, Collection):
        return side
    if is_tf_data(side) and is_endless(side):
        raise InputError(f"`{role}` never ends. Give the dataset without repeat().")
    if is_dataset(side):
        if isinstance(first := next(each_batch(side), None), tuple | list) and len(first) in (2, 3):
            require_labels(next(batches_in(side))[1])
            return side
    elif isinstance(side, tuple | list) and len(side) == 2:
        inputs, labels = side
        counts = {len(array) for array in (*keras.tree.flatten(inputs), labels)}
        if len(counts) > 1 or 0 in counts:
            raise InputError(f"`{role}` needs one row of labels for each input. Rows: {counts}")
        return keras.tree.map_structure(as_array, inputs), require_labels(as_array(labels))
    found = str(getattr(side, "element_spec", type(side)))[:200]
    raise InputError(
        f"`{role}` must be a Collection, a pair (inputs, labels) of arrays, or a tf.data.Dataset, "
        f"PyDataset or DataLoader of such batches. Received: {found}"
    )


def batches_in(side: Any) -> Batches:
    """Of a dataset or a pair of arrays."""
    if is_dataset(side):
        for inputs, labels, *_ in each_batch(side):
            first = keras.tree.flatten(inputs)[0]
            # A model with several losses is given the same labels for each.
            labels = keras.tree.flatten(labels)[0]
            if len(main_input(inputs).shape) < 2 or first.shape[:1] != labels.shape[:1]:
                raise InputError(
                    "RetrievalCallback needs a dataset of batches. Call batch() on it."
                )
            yield inputs, labels
        return
    inputs, labels = side
    step = _VECTORS_A_BATCH if main_input(inputs).ndim == 2 else _IMAGES_A_BATCH
    for start in range(0, len(labels), step):
        rows = slice(start, start + step)
        yield keras.tree.map_structure(operator.itemgetter(rows), inputs), labels[rows]


def main_input(inputs: Any) -> Any:
    """The images, where labels go in beside them."""
    return max(keras.tree.flatten(inputs), key=lambda x: len(x.shape))


def row_keys(inputs: Any) -> list[str]:
    """For each row of a batch, a hash of its values. For a vector, it is its `Vectors.stamps`."""
    parts = [x for x in map(np.asarray, keras.tree.flatten(inputs)) if x.dtype.kind not in "OSU"]
    rows = np.concatenate([part.reshape(len(part), -1) for part in parts], 1, dtype=np.float32)
    return [xxhash.xxh3_64_hexdigest(row.data) for row in np.ascontiguousarray(rows)]


def names_of(side: EvaluationSet) -> list[str]:
    """Those of its labels, if it has any."""
    if isinstance(side, Collection):
        return side.label_names
    return pipeline.label_names_of(side)


def require_labels(labels: np.ndarray) -> np.ndarray:
    (hot,) = multi_hot(labels)
    if hot.ndim != 2 or not ((hot == 0) | (hot == 1)).all():
        raise InputError(
            "RetrievalCallback needs labels of zeros and ones, or class numbers. Score photos "
            "whose labels are all known, or give `labels > 0`."
        )
    return labels


# Small files of images that came as arrays, so that they can be shown like any photo.


class Thumbnails:
    """In a temporary folder, by a key for each image. So each is written only once."""

    def __init__(self) -> None:
        self._folder = tempfile.TemporaryDirectory(prefix="rcdh-thumbnails-")
        self._written: set[str] = set()

    def add(self, images: Any, keys: Sequence[str]) -> None:
        if len(images.shape) != 4 or images.shape[3] not in (1, 3) or self._written >= set(keys):
            return
        for image, key in zip(_as_bytes(np.asarray(images, np.float32)), keys, strict=True):
            picture = Image.fromarray(image[..., 0] if image.shape[2] == 1 else image)
            picture.thumbnail((_SIZE, _SIZE))
            picture.save(Path(self._folder.name, key), "JPEG", quality=90)
        self._written.update(keys)

    def path(self, key: str) -> str:
        return str(Path(self._folder.name, key)) if key in self._written else ""

    def keep_only(self, keys: Iterable[str]) -> None:
        """A dataset that augments gives new images in each pass."""
        for key in self._written.difference(keys):
            Path(self.path(key)).unlink()
            self._written.remove(key)

    def close(self) -> None:
        self._folder.cleanup()


def _as_bytes(images: np.ndarray) -> np.ndarray:
    """Images that are not from 0 to 255 are stretched to that."""
    lowest, highest = min(images.min(), 0), max(images.max(), 1)
    if lowest < 0 or not LEAST_BRIGHTEST <= highest <= 255:
        images = (images - lowest) * (255 / (highest - lowest))
    return np.nan_to_num(images).round().astype(np.uint8)


# Encodes the queries and the gallery of a `RetrievalCallback`, for any model and form of data.


class _Batch(NamedTuple):
    inputs: Any
    labels: np.ndarray
    keys: list[str]


class _Part(NamedTuple):
    photos: Collection | None
    labels: Any
    codes: Arrays
    keys: list[str]  # Of its rows, unless it is a collection.


class SetEncoder:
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
        self._relaxed = (
            compiled(network.relaxed, network)
            if self._hashing
            else self._own.compiled(self._own.relaxed)
        )
        self._pixel_range = pixel_range
        self._from_pixels = self._own.compiled(
            lambda images: self._own.from_pixels(scaled(images, pixel_range or GREY_LEVELS))
        )
        self._of_collections: Encoder | None = None
        self._features: dict[int, list[_Batch]] = {}
        self._datasets: dict[int, tuple[Collection, pipeline.Dataset]] = {}
        self._keys_of_photos: list[str] = []
        self._rows_of_photos: np.ndarray | None = None
        self._image_size: Size = 0  # Of the images that came as arrays.
        self.bits = self._hashing.bits if self._hashing else 0

    def __call__(self, queries: EvaluationSet, gallery: EvaluationSet) -> tuple[Encoded, Encoded]:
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

    def check(self, side: EvaluationSet) -> None:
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
            self._keys_of_photos = [key for x, _ in batches for key in row_keys(x)]
        return self._keys_of_photos

    def _photos(self, part: _Part, labels: Any, names: list[str]) -> Collection:
        if (photos := part.photos) is None:
            count, width = require_labels(labels).shape
            paths = [self._thumbnails.path(key) if self._thumbnails else "" for key in part.keys]
            photos = Collection(
                list(map(str, range(count))), paths, labels, positional_names(width)
            )
        if is_positional(photos.label_names) and len(names) == photos.num_labels:
            return dataclasses.replace(photos, labels=photos.sparse_labels, label_names=names)
        return photos

    def _encode(self, side: EvaluationSet) -> _Part:
        if isinstance(side, Collection) and self._hashing:
            self._of_collections = self._of_collections or live_model.of_model(self._hashing)
            encoded = self._of_collections.encode(side)
            return _Part(encoded.photos, encoded.photos.sparse_labels, encoded.arrays(), [])
        photos, run = None, self._relaxed
        if isinstance(side, Collection):
            photos, dataset = self._dataset(side)
            run = self._from_pixels if photos.vectors is None else run
            batches = (_Batch(x, labels, []) for x, labels in batches_in(dataset))
        labels, codes, keys = [], [], []
        # In one pass, since a dataset may shuffle.
        for batch in batches if photos else self._inputs(side):
            outputs = packed(run(batch.inputs))
            self.bits = outputs.pop("embedding").shape[1]
            codes.append(outputs)
            labels.append(batch.labels)
            keys += batch.keys
        if not codes:
            raise InputError("A dataset of the RetrievalCallback is empty.")
        return _Part(photos, np.concatenate(labels), joined(codes), keys)

    def _dataset(self, photos: Collection) -> tuple[Collection, pipeline.Dataset]:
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

    def _inputs(self, side: EvaluationSet) -> Iterator[_Batch]:
        model = self._hashing
        if not (model and model.image_size and model.backbone) or model.backbone.trainable_weights:
            return self._noted(side)
        if id(side) in self._features:
            return iter(self._features[id(side)])
        return self._keeping(model, side)

    def _noted(self, side: EvaluationSet) -> Iterator[_Batch]:
        for inputs, labels in batches_in(side):
            inputs = only(inputs) if self._hashing else inputs
            keys, images = row_keys(inputs), main_input(inputs)
            if len(images.shape) == 4:
                self._image_size = checked_size(tuple(images.shape[1:3]))
            if self._thumbnails:
                self._thumbnails.add(images, keys)
            yield _Batch(inputs, labels, keys)

    def _keeping(self, model: HashingModel, side: EvaluationSet) -> Iterator[_Batch]:
        """The features, which are kept for the next epoch unless their patches are too large."""
        extract, kept, values = compiled(model.features, model), [], 0
        for batch in self._noted(side):
            values += len(batch.labels) * (model.feature_width - model.pooled_width)
            yield (batch := batch._replace(inputs=extract(batch.inputs)))
            kept.append(batch)
            if values > _MOST_PATCH_VALUES:
                kept.clear()
        if kept:
            self._features[id(side)] = kept
