"""NDCG and ACG within each batch, as Keras metrics."""

import abc
import math
from typing import Any

import keras
from keras import ops

from rcdh_keras.backend import Tensor, at_most, checked, has_value, products
from rcdh_keras.errors import InputError, require_integer
from rcdh_keras.losses.labels import (
    NO_LABELS,
    are_labels,
    common_labels,
    known_others,
    one_a_photo,
)
from rcdh_keras.replicas import global_batch


class BatchMetric(keras.metrics.Metric, abc.ABC):
    """Each photo of a batch searches the others by Hamming distance, and its top `k` is scored."""

    # Private in Keras, and the only way to tell `EarlyStopping` that higher is better.
    _direction = "up"

    def __init__(self, k: int = 10, name: str | None = None, dtype: Any = None) -> None:
        """`dtype` is accepted as by every Keras metric, but the sums are always float32."""
        self.k = require_integer("k", k, 1)
        # Not `ndcg@10`: TensorFlow refuses that name, and the callback's logs have it.
        super().__init__("float32", name or f"batch_{type(self).__name__.lower()}_at_{k}")
        self.total = self.add_variable((), "zeros", name="total")
        self.count = self.add_variable((), "zeros", name="count")

    @abc.abstractmethod
    def score(self, found: Tensor, best: Tensor) -> Tensor:
        """For each query, from the common labels of its results and of its ideal ones, `[n, k]`."""

    def update_state(self, y_true: Any, y_pred: Any, sample_weight: Any = None) -> None:
        labels, u = (ops.cast(ops.convert_to_tensor(x), "float32") for x in (y_true, y_pred))
        if (
            len(labels.shape) not in (1, 2)
            or tuple(u.shape[1:-1]) not in ((), (2,))
            or len(u.shape) < 2
        ):
            raise InputError(
                f"{type(self).__name__} takes labels [batch, labels] or [batch], and relaxed codes "
                f"[batch, bits] or [batch, 2, bits]. Received: "
                f"{tuple(labels.shape)} and {tuple(u.shape)}"
            )
        weights = ops.ones([ops.shape(u)[0]])
        weights = weights * (1 if sample_weight is None else one_a_photo(sample_weight))
        labels, u, weights = map(global_batch, (labels, u, weights))
        labels = checked(labels, is_sound := are_labels(labels), NO_LABELS)
        common = common_labels(labels) * (others := known_others(labels))
        k = at_most(ops.shape(u)[0] - 1, self.k)
        k = max(k, 1) if isinstance(k, int) else ops.maximum(k, 1)
        found = ops.take_along_axis(common, _nearest(u, others, k), axis=1)
        best = ops.top_k(common, k)[0]
        weights = weights * ops.cast(best[:, 0] > 0, "float32")
        self.total.assign_add(ops.sum(weights * self.score(found, best)))
        self.count.assign_add(ops.where(is_sound, ops.sum(weights), -math.inf))

    def result(self) -> Tensor:
        if has_value(count := self.count + 0) and count == -math.inf:  # The step could not raise.
            raise InputError(NO_LABELS)
        return ops.divide_no_nan(self.total, self.count)

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"k": self.k}


def _nearest(u: Tensor, others: Tensor, k: Tensor) -> Tensor:
    """Ties rank in the batch's order, and those that are not among `others` come last."""
    signs, size = ops.where(u > 0, 1.0, -1.0), ops.shape(u)[0]
    query, stored = (signs[:, 0], signs[:, 1]) if len(u.shape) == 3 else (signs, signs)
    agreement = ops.cast(products(query, stored), "int32")
    agreement = agreement - (2 * u.shape[-1] + 1) * ops.cast(1 - others, "int32")
    return ops.top_k(agreement * size - ops.arange(size, dtype="int32"), k)[1]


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
        >>> u = keras.ops.array([[1.0, 1.0], [1.0, -1.0], [-1.0, -1.0]])
        >>> float(NDCG(k=1)([0, 1, 1], u))  # The second photo's tie goes to the first.
        0.5
    """

    def score(self, found: Tensor, best: Tensor) -> Tensor:
        most, ranks = best[:, :1], ops.cumsum(ops.ones_like(best[:1]), 1) - 1
        # Gains relative to the best one, so that hundreds of common labels cannot overflow.
        reached, ideal = (
            ops.sum((2 ** (common - most) - 2**-most) / ops.log(ranks + 2), 1)
            for common in (found, best)
        )
        return ops.divide_no_nan(reached, ideal)


@keras.saving.register_keras_serializable("rcdh_keras")
class ACG(BatchMetric):
    """ACG@k within each batch: how many labels a photo shares with its results, on average.

    The search, the arguments and the limits are those of `NDCG`.

    Args:
        k: How many results are scored. Keep it well below the batch size.
        name: In the logs; by default `batch_acg_at_10`, for `k=10`.

    Examples:
        >>> float(ACG(k=1)(keras.ops.ones((2, 3)), keras.ops.ones((2, 8))))
        3.0
    """

    def score(self, found: Tensor, best: Tensor) -> Tensor:
        return ops.mean(found, 1)
