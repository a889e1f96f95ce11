"""`Epochs` as a `tf.data.Dataset`."""

from typing import Any

import tensorflow as tf

from rcdh_keras.data.loaders import Epochs

_BATCHES_AT_ONCE = 2


def one_epoch(epochs: Epochs) -> tf.data.Dataset:
    """Another one each time that it is iterated."""
    number = tf.data.Dataset.random(epochs.seed, rerandomize_each_iteration=True).take(1)
    places = number.flat_map(lambda epoch: _steps(epochs, epoch))
    return _loaded(epochs, places.apply(tf.data.experimental.assert_cardinality(epochs.steps)))


def in_a_row(epochs: Epochs, numbers: range) -> tf.data.Dataset:
    places = tf.data.Dataset.counter(numbers.start).flat_map(lambda epoch: _steps(epochs, epoch))
    return _loaded(epochs, places)


def _steps(epochs: Epochs, epoch: tf.Tensor) -> tf.data.Dataset:
    return tf.data.Dataset.range(epochs.steps).map(lambda step: (epoch, step))


def _loaded(epochs: Epochs, places: tf.data.Dataset) -> tf.data.Dataset:
    def batch(*place: tf.Tensor) -> tuple[Any, ...]:
        parts = tf.numpy_function(epochs.batch, place, [tf.float32] * 2, stateful=False)
        shapes = ([None, *shape] for shape in epochs.loader.shapes)
        return tuple(map(tf.ensure_shape, parts, shapes))

    options = tf.data.Options()
    # Every worker reads the same batches and keeps its share of each.
    options.experimental_distribute.auto_shard_policy = tf.data.experimental.AutoShardPolicy.DATA
    # Closing an iterator waits for the autotuner to wake, which can take as long as the epoch did.
    options.autotune.enabled = False
    at_once = _BATCHES_AT_ONCE if len(epochs.loader.shapes[0]) == 3 else None
    return places.map(batch, at_once).prefetch(2).with_options(options)
