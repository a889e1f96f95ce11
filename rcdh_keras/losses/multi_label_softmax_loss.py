from typing import Any

import keras
from keras import ops

from rcdh_keras.backend import Tensor
from rcdh_keras.losses.labels import any_known, known_logits, multi_hot, tags_of
from rcdh_keras.losses.photo_loss import PhotoLoss


@keras.saving.register_keras_serializable("rcdh_keras")
class MultiLabelSoftmaxLoss(PhotoLoss):
    """Softmax cross-entropy for several labels: `sum(y) * logsumexp(z) - y.z`.

    Called as `loss(labels, logits)`, both `[batch, num_labels]`.

    Args:
        bounded: If false, the form that the paper prints, `logsumexp(z) - y.z`. With two or more
            labels that falls without end as all logits rise. For one label the two are equal.

    Examples:
        >>> round(float(MultiLabelSoftmaxLoss()(np.ones((1, 2)), np.zeros((1, 2)))), 3)
        1.386

    Reference: Ma, Lu and Zhou, "Rank-Consistency Deep Hashing for Scalable Multi-Label Image
    Search", 2021.
    """

    masks_unknown = True

    def __init__(self, bounded: bool = True, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.bounded = bounded

    def classes(self, predictions: Tensor) -> int | None:
        return predictions.shape[-1]

    def call(self, labels: Tensor, logits: Tensor) -> Tensor:
        states = multi_hot(labels, logits.shape[-1], "logits")
        labels, logits = tags_of(states), known_logits(logits, states)
        count = ops.sum(labels, 1) if self.bounded else any_known(states)
        return count * ops.logsumexp(logits, 1) - ops.sum(labels * logits, 1)

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"bounded": self.bounded}
