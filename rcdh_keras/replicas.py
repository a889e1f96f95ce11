"""Training under TensorFlow's `tf.distribute`. With one device, or on another back end, all of it
does nothing."""

import contextlib
from collections.abc import Callable
from typing import Any

import keras

from rcdh_keras.backend import IS_TENSORFLOW, Tensor

if IS_TENSORFLOW:
    import tensorflow as tf


def count() -> int:
    return int(tf.distribute.get_strategy().num_replicas_in_sync) if IS_TENSORFLOW else 1


def scope(model: keras.Model) -> Any:
    """In which to make more variables for `model`."""
    return model.distribute_strategy.scope() if IS_TENSORFLOW else contextlib.nullcontext()


def is_chief(strategy: Any) -> bool:
    """Whether this process is the one that writes files. `strategy` may be None."""
    return not _has_workers(strategy) or bool(strategy.extended.should_checkpoint)


def summed(values: list[Tensor]) -> list[Tensor]:
    """Each over all replicas."""
    replica = tf.distribute.get_replica_context() if count() > 1 else None
    return list(replica.all_reduce("SUM", values)) if replica else values


def global_batch(rows: Tensor) -> Tensor:
    """The rows of all replicas, in order, with gradients.

    Built on `all_reduce`, since the gradient of `all_gather` is wrong for uneven batches.
    """
    # Keras builds metrics outside any replica.
    if count() == 1 or (replica := tf.distribute.get_replica_context()) is None:
        return rows
    placed = tf.pad(rows, [_others(rows)] + [[0, 0]] * (len(rows.shape) - 1))
    return tf.ensure_shape(replica.all_reduce("SUM", placed), [None, *rows.shape[1:]])


def own_part(whole: Tensor, like: Tensor) -> Tensor:
    """This replica's rows of a global batch. `like` is anything with one row for each."""
    if count() == 1:
        return whole
    return whole[_others(like)[0] :][: tf.shape(like)[0]]


def never_empty(function: Callable[[Tensor], Tensor], rows: Tensor) -> Tensor:
    """`function(rows)`. A short batch may leave a replica none, which oneDNN mishandles."""
    if count() == 1:
        return function(rows)
    size = tf.shape(rows)[0]
    padded = tf.pad(rows, [[0, tf.maximum(1 - size, 0)]] + [[0, 0]] * (len(rows.shape) - 1))
    return function(tf.ensure_shape(padded, [None, *rows.shape[1:]]))[:size]


def share_overflow(gradients: list[Any]) -> list[Any]:
    """If one replica's gradients overflowed, make all; loss scaling looks at its own only."""
    if count() == 1:
        return gradients
    dense = [at for at, gradient in enumerate(gradients) if isinstance(gradient, tf.Tensor)]
    finite = tf.reduce_all([tf.reduce_all(tf.math.is_finite(gradients[at])) for at in dense])
    (failures,) = summed([tf.cast(~finite, tf.float32)])
    poison = tf.where(failures > 0, float("nan"), 0.0)
    return [g + poison if at == dense[0] else g for at, g in enumerate(gradients)]


def _others(rows: Tensor) -> list[Tensor]:
    """How many rows the replicas before this one have, and those after it."""
    replica = tf.distribute.get_replica_context()
    number, size = tf.cast(replica.replica_id_in_sync_group, tf.int32), tf.shape(rows)[0]
    sizes = replica.all_reduce("SUM", tf.one_hot(number, count()) * tf.cast(size, tf.float32))
    sizes = tf.cast(sizes, tf.int32)
    return [tf.reduce_sum(sizes[:number]), tf.reduce_sum(sizes[number + 1 :])]


def _has_workers(strategy: Any) -> bool:
    return (
        IS_TENSORFLOW
        and isinstance(strategy, tf.distribute.MultiWorkerMirroredStrategy)
        and strategy.num_replicas_in_sync > len(strategy.extended.worker_devices)
    )


class DistributableModel(keras.Model):
    """A model that `fit` can build and run under any strategy."""

    def compute_metrics(self, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        """Across workers, Keras averages each log along axis 0, which a scalar lacks."""
        logs: dict[str, Tensor] = self.get_metrics_result()
        if IS_TENSORFLOW and _has_workers(tf.distribute.get_strategy()):
            return {name: value[None] for name, value in logs.items()}
        return logs

    if IS_TENSORFLOW:

        def _maybe_symbolic_build(self, iterator: Any = None, data_batch: Any = None) -> None:
            """Keras's own, a private method, averages the first batch over the replicas to learn
            its shape. That raises across workers and for uneven batches, and no public hook runs
            in its place. tests/training/test_distributed.py fails if this stops working.
            """
            strategy = self.distribute_strategy
            with strategy.scope():
                if not self.built:
                    if iterator is not None:
                        data_batch = next(next(iter(iterator))[-1])
                    inputs = keras.tree.flatten(data_batch)[0]
                    self.build((None, *strategy.experimental_local_results(inputs)[0].shape[1:]))
                if self.optimizer is not None and not self.optimizer.built:
                    self.optimizer.build(self.trainable_variables)
