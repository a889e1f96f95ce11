"""What training under `tf.distribute` needs. With one device, all of it does nothing."""

from collections.abc import Callable
from typing import Any

import keras
import tensorflow as tf

from rcdh_keras.layers.global_batch import count
from rcdh_keras.models.batch_parts import unpacked


def never_empty(function: Callable[[tf.Tensor], tf.Tensor], rows: tf.Tensor) -> tf.Tensor:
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
    failures = tf.distribute.get_replica_context().all_reduce("SUM", tf.cast(~finite, tf.float32))
    poison = tf.where(failures > 0, float("nan"), 0.0)
    return [g + poison if at == dense[0] else g for at, g in enumerate(gradients)]


def is_chief(strategy: tf.distribute.Strategy) -> bool:
    """Whether this process is the one that writes files."""
    return not _has_workers(strategy) or bool(strategy.extended.should_checkpoint)


def step_logs(logs: dict[str, tf.Tensor]) -> dict[str, tf.Tensor]:
    """Across workers, Keras averages each log along axis 0, which a scalar lacks."""
    if not _has_workers(tf.distribute.get_strategy()):
        return logs
    return {name: value[None] for name, value in logs.items()}


def _has_workers(strategy: tf.distribute.Strategy) -> bool:
    return isinstance(strategy, tf.distribute.MultiWorkerMirroredStrategy) and (
        strategy.num_replicas_in_sync > len(strategy.extended.worker_devices)
    )


class DistributableModel(keras.Model):
    """A model that `fit` can build under any strategy.

    This overrides a private method of Keras. The stock one averages the first batch over the
    replicas to learn its shape, which raises across workers and for uneven batches, and no public
    hook runs in its place. tests/training/test_distributed.py fails if the override stops working.
    """

    def _maybe_symbolic_build(self, iterator: Any = None, data_batch: Any = None) -> None:
        strategy = self.distribute_strategy
        with strategy.scope():
            if not self.built:
                if iterator is not None:
                    data_batch = next(next(iter(iterator))[-1])
                inputs = strategy.experimental_local_results(unpacked(data_batch)[0])[0]
                self.build((None, *inputs.shape[1:]))
            if self.optimizer is not None and not self.optimizer.built:
                self.optimizer.build(self.trainable_variables)
