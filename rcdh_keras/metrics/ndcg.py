import keras
import tensorflow as tf

from rcdh_keras.metrics.batch_metric import BatchMetric


@keras.saving.register_keras_serializable("rcdh_keras")
class NDCG(BatchMetric):
    """NDCG@k within each batch: how near each photo's results come to the best that it could get.

    Each photo searches the others of its batch by the Hamming distance of their signs, with ties in
    the batch's order. With `r` the labels that a result shares with it, its score is the sum of
    `(2^r - 1) / log2(1 + rank)`, divided by that of the best order. The metric is the mean over the
    photos that share a label with any other.

    A batch is a tiny gallery, so this does not compare with `val_ndcg@100` or with `rk.evaluate`,
    and it changes with the batch size.

    Called as `metric(labels, u)`. `labels` are multi-hot or class numbers. `u` is `[batch, bits]`,
    or `[batch, 2, bits]` for a query code and a stored code that differ. A result is skipped if
    unknown labels (-1) leave its relevance open.

    Args:
        k: How many results are scored. Keep it well below the batch size.
        name: In the logs; by default `batch_ndcg_at_10`, for `k=10`.

    Examples:
        >>> u = tf.constant([[1.0, 1.0], [1.0, -1.0], [-1.0, -1.0]])
        >>> float(NDCG(k=1)([0, 1, 1], u))  # The second photo's tie goes to the first.
        0.5
    """

    def score(self, found: tf.Tensor, best: tf.Tensor) -> tf.Tensor:
        most, ranks = best[:, :1], tf.cast(tf.range(tf.shape(best)[1]), tf.float32)
        # Gains relative to the best one, so that hundreds of common labels cannot overflow.
        reached, ideal = (
            tf.reduce_sum((2 ** (common - most) - 2**-most) / tf.math.log(ranks + 2), 1)
            for common in (found, best)
        )
        return tf.math.divide_no_nan(reached, ideal)
