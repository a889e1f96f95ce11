"""tf.data pipelines. An *order* is a dataset of `(rows, seed)`, one element a batch."""

import math
import warnings
import weakref
from collections.abc import Callable, Container
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import numpy as np
import tensorflow as tf

from rcdh_keras import cores, storage
from rcdh_keras.data.batches import Arrays, gathered, map_photos
from rcdh_keras.data.decoding import images, photo_files
from rcdh_keras.data.decoding.conventions import DECODER_VERSION, Size, sides
from rcdh_keras.data.labelling.labels import LabelStates, Sparse, dense
from rcdh_keras.errors import PhotoError

_BATCHES_AT_ONCE = min(cores.count(), 8)


class Photos(Protocol):
    """A `Collection`, which imports this module."""

    paths: list[str]
    label_names: list[str]
    vectors: Any

    def __len__(self) -> int: ...

    def known(self) -> np.ndarray: ...

    @property
    def sparse_labels(self) -> Sparse: ...

    def without(self, paths: Container[str]) -> Self: ...


SomePhotos = TypeVar("SomePhotos", bound=Photos)


class Form(NamedTuple):
    """The arguments of `Collection.to_dataset` that shape its batches."""

    batch_size: int
    image_size: Size
    augment: bool
    seed: int


class _Content(NamedTuple):
    rows: np.ndarray  # Of the photos.
    states: LabelStates | None  # If it has any -1.

    def is_like(self, other: "_Content") -> bool:
        return self.states is other.states and np.array_equal(self.rows, other.rows)


class _Origin(NamedTuple):
    """Of a dataset that `dataset_of` made."""

    content: _Content
    best: tuple[_Content, _Content]  # For a method that masks -1, and for one that learns from it.
    batches: Callable[[_Content, bool], tf.data.Dataset]  # Shuffled or not.
    training: bool
    label_names: list[str]


_ORIGINS: weakref.WeakKeyDictionary[tf.data.Dataset, _Origin] = weakref.WeakKeyDictionary()


def dataset_of(
    photos: Photos, states: LabelStates, form: Form, training: bool, marked: bool, whole: bool
) -> tf.data.Dataset:
    """As `Collection.to_dataset`.

    Args:
        marked: Whether the batches give -1 for unknown labels.
        whole: Whether the photos of which nothing is known stay in for training.
    """

    def batches(content: _Content, shuffle: bool) -> tf.data.Dataset:
        rows, labels = content.rows, content.states or states.tags
        order = repeatable_order(len(rows), form.batch_size, shuffle, form.seed)
        if len(rows) < len(photos):
            order = order.map(lambda some, seed: (tf.gather(rows, some), seed))
        if photos.vectors is not None:
            return feature_batches(photos.vectors, labels, order)
        return photo_batches(photos, order, form.image_size, form.augment, labels=labels)

    def content(kept: np.ndarray, marks: LabelStates | None) -> _Content:
        # A plain folder trains a model of the user's own.
        rows = np.flatnonzero(kept) if kept.any() else np.arange(len(kept))
        return _Content(rows, marks if states.any_unknown()[kept].any() else None)

    best = (
        content(photos.known(), states.for_masking()),
        content(states.any_known() | whole, states),
    )
    if training:
        own = best[True] if marked else content(photos.known(), None)
    else:
        own = content(np.ones(len(photos), bool), states if marked else None)
    if left_out := len(photos) - len(own.rows):
        warnings.warn(
            f"Left out {left_out:,} photos without tags. If they show none of the labels, load "
            "them with untagged='negative'. For label-first, give with_unknown=True.",
            stacklevel=3,
        )
    _ORIGINS[dataset := batches(own, training)] = _Origin(
        own, best, batches, training, photos.label_names
    )
    return dataset


def with_known_labels(data: Any, takes_unknown: bool) -> Any:
    """What `fit` or `evaluate` was given, made again if it hides what `dataset_of` knew."""
    origin = _ORIGINS.get(data) if isinstance(data, tf.data.Dataset) else None
    if origin is None or origin.content.is_like(best := origin.best[takes_unknown]):
        return data
    _ORIGINS[dataset := origin.batches(best, origin.training)] = origin._replace(content=best)
    return dataset


def to_sample(dataset: tf.data.Dataset) -> tf.data.Dataset:
    """If it can be made again, a shuffled copy, whose reading leaves the epochs as they are."""
    origin = _ORIGINS.get(dataset)
    return origin.batches(origin.content, True) if origin else dataset


def has_unknown(dataset: tf.data.Dataset) -> bool:
    """As far as `dataset_of` knew."""
    return dataset in _ORIGINS and _ORIGINS[dataset].best[True].states is not None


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
    labels: Any = None,
) -> tf.data.Dataset:
    """`(images, labels)` for each batch of `order`; by default the labels are the photos' tags."""
    stamps = [storage.file_stamp(path) for path in photos.paths]
    tags = photos.sparse_labels if labels is None else labels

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
        own = dense(tags[np.array(list(files), int)]).astype(np.float32)
        return np.array(list(files.values()), object), own

    def batch(rows: tf.Tensor, seed: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        files, own = tf.numpy_function(load, [rows], [tf.string, tf.float32], stateful=False)
        pixels = images.decode_batch(tf.ensure_shape(files, [None]), size, decoder)
        own = tf.ensure_shape(own, [None, tags.shape[1]])
        return _augmented(pixels, seed, size) if augment else pixels, own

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
