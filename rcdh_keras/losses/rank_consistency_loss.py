from typing import Any

import keras
from keras import ops

from rcdh_keras.backend import Tensor, at_most, products
from rcdh_keras.errors import require_choice, require_integer, require_number
from rcdh_keras.losses.labels import common_labels, known_pairs
from rcdh_keras.losses.pairs import weighted_mean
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
        >>> round(float(RankConsistencyLoss()(np.eye(2), [[1.0], [-1.0]])), 3)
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

    def call(self, labels: Tensor, u: Tensor) -> Tensor:
        list_u, list_labels, kept = u, labels, ops.ones_like(u[:, :1])
        if self.with_memory:
            width = labels.shape[1] if len(labels.shape) == 2 else 1
            list_u, list_labels, kept = u[:, : -width - 1], u[:, -width - 1 : -1], u[:, -1:]
            u = list_u[: ops.shape(labels)[0]]
        common = ops.stop_gradient(common_labels(labels, list_labels))
        kept = self._cut(
            common, ops.stop_gradient(ops.transpose(kept)) * known_pairs(labels, list_labels)
        )
        bits = u.shape[1]
        lower, upper = self._bounds(common, kept)
        distance = (1 - products(u, list_u) / bits) / 2  # As a share of the code length.
        slope = self.gamma if self.normalize else bits
        penalty = ops.softplus(slope * (lower - distance)) + ops.softplus(
            slope * (distance - upper)
        )
        return weighted_mean(penalty, kept)

    def _cut(self, common: Tensor, filled: Tensor) -> Tensor:
        if self.list_size is None:
            return filled
        size = at_most(entries := ops.shape(common)[1], self.list_size)

        def first_entries() -> Tensor:
            order = (common + 1) * filled
            last = ops.min(ops.top_k(order, size, sorted=False)[0], 1, keepdims=True)
            above, tied = ops.cast(order > last, order.dtype), ops.cast(order == last, order.dtype)
            room = ops.cast(size, order.dtype) - ops.sum(above, 1, keepdims=True)
            return filled * (above + tied * ops.cast(ops.cumsum(tied, 1) <= room, order.dtype))

        return ops.cond(size < entries, first_entries, lambda: filled)

    def _bounds(self, common: Tensor, kept: Tensor) -> tuple[Tensor, Tensor]:
        """Each entry's interval, as shares of the code length."""
        most = ops.max(common * kept, 1, keepdims=True)
        behind = (most - common) * kept
        spread = ops.max(behind, 1, keepdims=True)
        if self.intervals == "overlapping":
            return behind / (spread + 2), (behind + 2) / (spread + 2)
        # An interval starts where that of the next higher count in the list ends.
        start = (_next_lower(behind) + 1) * ops.cast(behind > 0, behind.dtype)
        return start / (spread + 1), (behind + 1) / (spread + 1)

    def get_config(self) -> dict[str, Any]:
        names = ("gamma", "intervals", "normalize", "list_size", "with_memory")
        return super().get_config() | {name: getattr(self, name) for name in names}


def _next_lower(values: Tensor) -> Tensor:
    """For each value, the highest one of its row that is lower; or itself, if there is none."""
    order = ops.argsort(values, axis=1)
    rising = ops.take_along_axis(values, order, axis=1)
    is_new = rising > ops.concatenate([rising[:, :1] - 1, rising[:, :-1]], axis=1)
    distinct = ops.sort(ops.where(is_new, rising, float("inf")), axis=1)
    before = ops.maximum(ops.cumsum(ops.cast(is_new, "int32"), 1) - 2, 0)
    lower = ops.take_along_axis(distinct, before, axis=1)
    return ops.take_along_axis(lower, ops.argsort(order, axis=1), axis=1)
