"""tf.data pipelines. An *order* is a dataset of `(rows, seed)`, one element a batch."""

import math
import os
import warnings
import weakref
from collections.abc import Callable, Container
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import numpy as np
import tensorflow as tf

from rcdh_keras import storage
from rcdh_keras.data.batches import Arrays, gathered, map_photos
from rcdh_keras.data.decoding import images, photo_files
from rcdh_keras.data.decoding.decoders import DECODER_VERSION
from rcdh_keras.data.decoding.image_size import Size, sides
from rcdh_keras.data.labelling.labels import Sparse, dense
from rcdh_keras.errors import PhotoError

_BATCHES_AT_ONCE = min(os.cpu_count() or 1, 8)


class Photos(Protocol):
    """A `Collection`, which imports this module."""

    paths: list[str]
    label_names: list[str]
    vectors: Any

    def __len__(self) -> int: ...

    def without_unknown(self) -> Self: ...

    @property
    def sparse_labels(self) -> Sparse: ...

    def without(self, paths: Container[str]) -> Self: ...


SomePhotos = TypeVar("SomePhotos", bound=Photos)


class _Origin(NamedTuple):
    """Of a dataset that `dataset_of` made."""

    holds_unknown: bool
    known: Callable[[bool], tf.data.Dataset]  # Makes it without those photos, shuffled or not.
    label_names: list[str]


_ORIGINS: weakref.WeakKeyDictionary[tf.data.Dataset, _Origin] = weakref.WeakKeyDictionary()


def dataset_of(
    photos: Photos, batch_size: int, training: bool, size: Size, augment: bool, seed: int
) -> tf.data.Dataset:
    """As `Collection.to_dataset`."""

    def batches(part: Photos, shuffle: bool) -> tf.data.Dataset:
        order = repeatable_order(len(part), batch_size, shuffle, seed)
        if part.vectors is not None:
            return feature_batches(part.vectors, part.sparse_labels, order)
        return photo_batches(part, order, size, augment)

    known = photos.without_unknown() or photos  # A plain folder trains a model of the user's own.
    unknown = len(photos) - len(known)
    if unknown and training:
        warnings.warn(
            f"Left out {unknown:,} photos without tags. If they show none of the labels, load "
            "them with untagged='negative'.",
            stacklevel=3,
        )
    dataset = batches(known if training else photos, training)
    _ORIGINS[dataset] = _Origin(
        unknown > 0 and not training, lambda shuffle: batches(known, shuffle), photos.label_names
    )
    return dataset


def without_unknown(data: Any) -> Any:
    """What `fit` or `evaluate` was given, less any unknown photos that `dataset_of` put in."""
    if isinstance(data, tf.data.Dataset) and data in _ORIGINS and _ORIGINS[data].holds_unknown:
        dataset = _ORIGINS[data].known(False)
        _ORIGINS[dataset] = _ORIGINS[data]._replace(holds_unknown=False)
        return dataset
    return data


def to_sample(dataset: tf.data.Dataset) -> tf.data.Dataset:
    """If it can be made again, a shuffled copy, whose reading leaves the epochs as they are."""
    return _ORIGINS[dataset].known(True) if dataset in _ORIGINS else dataset


def label_names_of(dataset: tf.data.Dataset) -> list[str]:
    return _ORIGINS[dataset].label_names if dataset in _ORIGINS else []


def repeatable_order(count: int, batch_size: int, shuffle: bool, seed: int) -> tf.data.Dataset:
    """One epoch, which differs each time that it is iterated."""
    rows = tf.data.Dataset.range(count)
    if shuffle:
        rows = rows.shuffle(count, seed=seed)
    seeds = tf.data.Dataset.random(seed, rerandomize_each_iteration=True).batch(2, True)
    return tf.data.Dataset.zip(rows.batch(batch_size), seeds)


def resumable_order(count: int, batch_size: int, seed: int, first_epoch: int) -> tf.data.Dataset:
    """Endless epochs from `first_epoch` on; each depends only on its number and the seed.

    Batches are evened out, since a last one of a few photos gives a noisy step.
    """
    steps = math.ceil(count / batch_size)

    def epoch_order(epoch: tf.Tensor) -> tf.data.Dataset:
        epoch_seed = tf.stack([tf.constant(seed, tf.int64), epoch])
        rows = tf.argsort(tf.random.stateless_uniform([count], epoch_seed, dtype=tf.float64))
        return tf.data.Dataset.range(steps).map(
            lambda step: (rows[step::steps], tf.random.fold_in(epoch_seed, step, alg="philox"))
        )

    return tf.data.Dataset.counter(first_epoch).flat_map(epoch_order)


def decodable(photos: SomePhotos) -> SomePhotos:
    """Without the photos that the decoder refuses, so that an epoch's length is known."""

    def decode(files: list[bytes]) -> Arrays:
        with images.photo_errors():
            images.decode_batch(tf.constant(files), 1)
        return {}

    return photos.without(gathered(map_photos(decode, photos.paths, "Checking photos")).problems)


def photo_batches(
    photos: Photos,
    order: tf.data.Dataset,
    size: Size,
    augment: bool,
    decoder: int = DECODER_VERSION,
) -> tf.data.Dataset:
    """`(images, labels)` for each batch of `order`."""
    stamps, tags = [storage.file_stamp(path) for path in photos.paths], photos.sparse_labels

    def load(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        files = {}
        for row in rows.tolist():
            try:
                data = photo_files.read_photo(photos.paths[row])
                if storage.file_stamp(photos.paths[row]) != stamps[row]:
                    photo_files.check(data)
                files[row] = photo_files.prepare(data)
            except PhotoError as error:  # It was readable when the work began.
                warnings.warn(f"Skipped {photos.paths[row]}: {error}", stacklevel=1)
        return np.array(list(files.values()), object), tags[list(files)].toarray()

    def batch(rows: tf.Tensor, seed: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        files, labels = tf.numpy_function(load, [rows], [tf.string, tf.uint8], stateful=False)
        pixels = images.decode_batch(tf.ensure_shape(files, [None]), size, decoder)
        labels = tf.cast(tf.ensure_shape(labels, [None, tags.shape[1]]), tf.float32)
        return _augmented(pixels, seed, size) if augment else pixels, labels

    return _finished(order.map(batch, num_parallel_calls=_BATCHES_AT_ONCE))


def feature_batches(
    features: Callable[[np.ndarray], np.ndarray], labels: Any, order: tf.data.Dataset
) -> tf.data.Dataset:
    """`(features, labels)` for each batch of `order`; `features` maps rows to vectors."""
    shape = features(np.arange(1)).shape[1:]

    def batch(rows: tf.Tensor, _seed: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        vectors, tags = tf.numpy_function(
            lambda rows: (features(rows), dense(labels[rows]).astype(np.float32)),
            [rows],
            [tf.float32, tf.float32],
            stateful=False,
        )
        return tf.ensure_shape(vectors, [None, *shape]), tf.ensure_shape(
            tags, [None, labels.shape[1]]
        )

    return _finished(order.map(batch))


def _finished(batches: tf.data.Dataset) -> tf.data.Dataset:
    options = tf.data.Options()
    # Every worker reads the same batches and keeps its share of each.
    options.experimental_distribute.auto_shard_policy = tf.data.experimental.AutoShardPolicy.DATA
    # Closing an iterator waits for the autotuner to wake, which can take as long as the epoch did.
    options.autotune.enabled = False
    return batches.prefetch(2).with_options(options)


def _augmented(pixels: tf.Tensor, seed: tf.Tensor, size: Size) -> tf.Tensor:
    count = tf.shape(pixels)[0]
    draws = tf.random.stateless_uniform([7, count], seed)
    # Crops are mild, since a label may belong to something at the edge.
    height, width = 1 - 0.2 * draws[0], 1 - 0.2 * draws[1]
    top, left = (1 - height) * draws[2], (1 - width) * draws[3]
    flip = draws[4] < 0.5
    start, end = tf.where(flip, left + width, left), tf.where(flip, left, left + width)
    boxes = tf.stack([top, start, top + height, end], axis=1)
    pixels = tf.image.crop_and_resize(pixels, boxes, tf.range(count), sides(size))
    contrast, brightness = 0.85 + 0.3 * draws[5], 30 * (draws[6] - 0.5)
    lit = (pixels - 128) * contrast[:, None, None, None] + 128 + brightness[:, None, None, None]
    return tf.clip_by_value(lit, 0, 255)
