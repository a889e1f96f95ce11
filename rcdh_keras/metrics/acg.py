import keras
import tensorflow as tf

from rcdh_keras.metrics.batch_metric import BatchMetric


@keras.saving.register_keras_serializable("rcdh_keras")
class ACG(BatchMetric):
    """ACG@k within each batch: how many labels a photo shares with its results, on average.

    The search, the arguments and the limits are those of `NDCG`.

    Args:
        k: How many results are scored. Keep it well below the batch size.
        name: In the logs; by default `batch_acg_at_10`, for `k=10`.

    Examples:
        >>> float(ACG(k=1)(tf.ones((2, 3)), tf.ones((2, 8))))
        3.0
    """

    def score(self, found: tf.Tensor, best: tf.Tensor) -> tf.Tensor:
        return tf.reduce_mean(found, 1)
