from typing import Any

import keras
import tensorflow as tf

from rcdh_keras.errors import require_choice, require_integer, require_number
from rcdh_keras.losses.labels import common_labels, known_pairs
from rcdh_keras.losses.pairs import products, weighted_mean
from rcdh_keras.losses.photo_loss import PhotoLoss


@keras.saving.register_keras_serializable("rcdh_keras")
class RankConsistencyLoss(PhotoLoss):
    """Pushes each Hamming distance into the interval that its count of common labels calls for.

    `loss(labels, u)` is, for each sample, the mean over its list of
    `softplus(g * (lower - d)) + softplus(g * (d - upper))`, with `d = (bits - u.u') / 2` and
    `g = gamma / bits`. The list is the batch, the sample itself included. The paper sums over
    10,000 entries, so divide its weights for the other terms by 10,000.

    Args:
        gamma: Higher makes the edges of the intervals harder.
        intervals: `"overlapping"`: with `p` the common labels and
            `s = bits / (max p - min p + 2)`, from `s * (max p - p)` to that plus `2s`.
            `"partition"`: the 2018 form, which cuts the range of distances into adjoining parts.
        normalize: If false, `g = 1`, as in 2018.
        list_size: The paper's N_r: keep only this many entries, those with most common labels.
        with_memory: The predictions are the output of a `RankMemory`, not `u`.

    Examples:
        >>> round(float(RankConsistencyLoss()(tf.eye(2), tf.constant([[1.0], [-1.0]]))), 3)
        0.693

    Reference: Ma, Lu and Zhou, "Rank-Consistency Deep Hashing for Scalable Multi-Label Image
    Search", 2021.
    """

    masks_unknown = True

    def __init__(
        self,
        gamma: float = 16,
        intervals: str = "overlapping",
        normalize: bool = True,
        list_size: int | None = None,
        with_memory: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        require_choice("intervals", intervals, ("overlapping", "partition"))
        self.gamma = require_number("gamma", gamma, 1e-6)
        self.intervals, self.normalize, self.with_memory = intervals, normalize, with_memory
        self.list_size = None if list_size is None else require_integer("list_size", list_size, 1)

    @property
    def takes(self) -> str:
        return "the output of a RankMemory" if self.with_memory else "u"

    def call(self, labels: tf.Tensor, u: tf.Tensor) -> tf.Tensor:
        list_u, list_labels, kept = u, labels, tf.ones_like(u[:, :1])
        if self.with_memory:
            width = labels.shape[1] if len(labels.shape) == 2 else 1
            list_u, list_labels, kept = tf.split(u, [-1, width, 1], axis=1)
            u = list_u[: tf.shape(labels)[0]]
        common = tf.stop_gradient(common_labels(labels, list_labels))
        kept = self._cut(
            common, tf.stop_gradient(tf.transpose(kept)) * known_pairs(labels, list_labels)
        )
        bits = tf.cast(tf.shape(u)[1], u.dtype)
        lower, upper = self._bounds(common, kept)
        distance = (1 - products(u, list_u) / bits) / 2  # As a share of the code length.
        slope = self.gamma if self.normalize else bits
        penalty = tf.nn.softplus(slope * (lower - distance)) + tf.nn.softplus(
            slope * (distance - upper)
        )
        return weighted_mean(penalty, kept)

    def _cut(self, common: tf.Tensor, filled: tf.Tensor) -> tf.Tensor:
        if self.list_size is None:
            return filled
        size = tf.minimum(self.list_size, tf.shape(common)[1])

        def first_entries() -> tf.Tensor:
            order = (common + 1) * filled
            last = tf.reduce_min(tf.math.top_k(order, size, sorted=False).values, 1, keepdims=True)
            above, tied = tf.cast(order > last, order.dtype), tf.cast(order == last, order.dtype)
            room = tf.cast(size, order.dtype) - tf.reduce_sum(above, 1, keepdims=True)
            return filled * (above + tied * tf.cast(tf.cumsum(tied, 1) <= room, order.dtype))

        return tf.cond(size < tf.shape(common)[1], first_entries, lambda: filled)

    def _bounds(self, common: tf.Tensor, kept: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Each entry's interval, as shares of the code length."""
        most = tf.reduce_max(common * kept, 1, keepdims=True)
        behind = (most - common) * kept
        spread = tf.reduce_max(behind, 1, keepdims=True)
        if self.intervals == "overlapping":
            return behind / (spread + 2), (behind + 2) / (spread + 2)
        # An interval starts where that of the next higher count in the list ends.
        levels = tf.sort(behind, axis=1)
        higher = tf.maximum(tf.searchsorted(levels, behind) - 1, 0)
        start = (tf.gather(levels, higher, batch_dims=1) + 1) * tf.cast(behind > 0, behind.dtype)
        return start / (spread + 1), (behind + 1) / (spread + 1)

    def get_config(self) -> dict[str, Any]:
        names = ("gamma", "intervals", "normalize", "list_size", "with_memory")
        return super().get_config() | {name: getattr(self, name) for name in names}
