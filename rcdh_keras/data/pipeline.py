"""A collection's batches: a `tf.data.Dataset` on TensorFlow, and a `PyDataset` elsewhere."""

import warnings
import weakref
from collections.abc import Callable, Container
from typing import Any, NamedTuple, Protocol, Self, TypeAlias, TypeVar

import numpy as np

from rcdh_keras.backend import IS_TENSORFLOW
from rcdh_keras.data import loaders
from rcdh_keras.data.batches import Arrays, gathered, map_photos
from rcdh_keras.data.decoding import pixels
from rcdh_keras.data.decoding.conventions import DECODER_VERSION, Size
from rcdh_keras.data.labelling.labels import LabelStates, Sparse
from rcdh_keras.data.loaders import Epochs, Loader

if IS_TENSORFLOW:
    from rcdh_keras.data import tf_datasets as datasets
else:
    from rcdh_keras.data import py_datasets as datasets  # type: ignore[no-redef]

Dataset: TypeAlias = Any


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
    batches: Callable[[_Content, bool], Dataset]  # Shuffled or not.
    training: bool
    label_names: list[str]


_ORIGINS: weakref.WeakKeyDictionary[Dataset, _Origin] = weakref.WeakKeyDictionary()


def dataset_of(
    photos: Photos, states: LabelStates, form: Form, training: bool, marked: bool, whole: bool
) -> Dataset:
    """As `Collection.to_dataset`.

    Args:
        marked: Whether the batches give -1 for unknown labels.
        whole: Whether the photos of which nothing is known stay in for training.
    """

    def batches(content: _Content, shuffle: bool) -> Dataset:
        labels = content.states or states.tags
        if photos.vectors is not None:
            loader = loaders.of_features(photos.vectors, labels)
        else:
            decoding = form.image_size, DECODER_VERSION, form.augment
            loader = loaders.of_photos(photos.paths, labels, *decoding)
        return datasets.one_epoch(Epochs(loader, content.rows, form.batch_size, form.seed, shuffle))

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
    origin = _origin(data)
    if origin is None or origin.content.is_like(best := origin.best[takes_unknown]):
        return data
    _ORIGINS[dataset := origin.batches(best, origin.training)] = origin._replace(content=best)
    return dataset


def to_sample(dataset: Dataset) -> Dataset:
    """If it can be made again, a shuffled copy, whose reading leaves the epochs as they are."""
    origin = _origin(dataset)
    return origin.batches(origin.content, True) if origin else dataset


def has_unknown(dataset: Dataset) -> bool:
    """As far as `dataset_of` knew."""
    return bool((origin := _origin(dataset)) and origin.best[True].states is not None)


def label_names_of(dataset: Dataset) -> list[str]:
    return origin.label_names if (origin := _origin(dataset)) else []


def _origin(data: Any) -> _Origin | None:
    """By identity, since `data` may be an array, which has no hash."""
    return next((origin for made, origin in _ORIGINS.items() if made is data), None)


def for_a_run(loader: Loader, count: int, batch_size: int, seed: int, epochs: range) -> Dataset:
    """The batches of these epochs in a row, so that a run can resume with any of them."""
    return datasets.in_a_row(Epochs(loader, np.arange(count), batch_size, seed, even=True), epochs)


def decodable(photos: SomePhotos) -> SomePhotos:
    """Without the photos that the decoder refuses, so that an epoch's length is known."""

    def decode(files: list[bytes]) -> Arrays:
        pixels.decode_batch(files, 1, DECODER_VERSION)
        return {}

    return photos.without(gathered(map_photos(decode, photos.paths, "Checking photos")).problems)
