"""The batch that all replicas of `tf.distribute` share out. With one device, it is the batch."""

import tensorflow as tf


def count() -> int:
    """Of the replicas."""
    return int(tf.distribute.get_strategy().num_replicas_in_sync)


def global_batch(rows: tf.Tensor) -> tf.Tensor:
    """The rows of all replicas, in order, with gradients.

    Built on `all_reduce`, since the gradient of `all_gather` is wrong for uneven batches.
    """
    replica = tf.distribute.get_replica_context()
    if count() == 1 or replica is None:  # Keras builds metrics outside any replica.
        return rows
    placed = tf.pad(rows, [_others(rows)] + [[0, 0]] * (len(rows.shape) - 1))
    return tf.ensure_shape(replica.all_reduce("SUM", placed), [None, *rows.shape[1:]])


def own_part(whole: tf.Tensor, like: tf.Tensor) -> tf.Tensor:
    """This replica's rows of a global batch. `like` is anything with one row for each."""
    if count() == 1:
        return whole
    return whole[_others(like)[0] :][: tf.shape(like)[0]]


def _others(rows: tf.Tensor) -> list[tf.Tensor]:
    """How many rows the replicas before this one have, and those after it."""
    replica = tf.distribute.get_replica_context()
    number, size = tf.cast(replica.replica_id_in_sync_group, tf.int32), tf.shape(rows)[0]
    sizes = replica.all_reduce("SUM", tf.one_hot(number, count()) * tf.cast(size, tf.float32))
    sizes = tf.cast(sizes, tf.int32)
    return [tf.reduce_sum(sizes[:number]), tf.reduce_sum(sizes[number + 1 :])]
