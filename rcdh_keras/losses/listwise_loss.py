import math
from typing import Any

import keras
from keras import ops

from rcdh_keras.backend import Tensor, products
from rcdh_keras.errors import require_choice, require_number
from rcdh_keras.losses.labels import common_labels, known_others
from rcdh_keras.losses.photo_loss import PhotoLoss

_JACCARD_SCALE = 6
_EXCLUDED = 1e9


@keras.saving.register_keras_serializable("rcdh_keras")
class ListwiseLoss(PhotoLoss):
    """Cross-entropy between two rankings of the other samples in the batch, weighted to the top.

    The prediction is a softmax of `temperature * q.g / bits`; the target is in proportion to
    `(2^relevance - 1)^focus`. A sample that shares no label with another has loss zero.

    Called as `loss(labels, u)`. `u` is `[batch, bits]`, or `[batch, 2, bits]` for a query code
    `q` and a stored code `g` that differ.

    Args:
        temperature: Higher lets a few bits decide the ranking. Longer codes want more.
        relevance: `"overlap"` is the count of common labels; `"jaccard"` is 6 times the share of
            the two samples' labels that are common.
        focus: Higher puts more of the target on the very best matches.

    Examples:
        >>> round(float(ListwiseLoss()(np.ones((3, 1)), np.ones((3, 8)))), 3)
        0.693
    """

    masks_unknown = True

    def __init__(
        self, temperature: float = 8, relevance: str = "overlap", focus: float = 3, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        require_choice("relevance", relevance, ("overlap", "jaccard"))
        self.temperature = require_number("temperature", temperature, 1e-6)
        self.relevance, self.focus = relevance, require_number("focus", focus, 1e-6)

    def call(self, labels: Tensor, u: Tensor) -> Tensor:
        query, stored = (u[:, 0], u[:, 1]) if len(u.shape) == 3 else (u, u)
        common, others = common_labels(labels), known_others(labels)
        relevance = common * others
        if self.relevance == "jaccard":
            sizes = ops.diagonal(common)
            relevance = (
                relevance * _JACCARD_SCALE / ops.maximum(sizes[:, None] + sizes - relevance, 1)
            )
        # Gains relative to the row's best, so that hundreds of common labels cannot overflow.
        best = ops.max(relevance, 1, keepdims=True)
        log_two = math.log(2)
        gains = ops.exp(log_two * (relevance - best)) - ops.exp(-log_two * best)
        gains = ops.exp(self.focus * ops.log(ops.maximum(gains, 1e-30)))
        gains = gains * ops.cast(relevance > 0, u.dtype)
        targets = ops.divide_no_nan(gains, ops.sum(gains, 1, keepdims=True))
        logits = self.temperature * products(query, stored) / u.shape[-1]
        return -ops.sum(targets * ops.log_softmax(logits - _EXCLUDED * (1 - others)), 1)

    def get_config(self) -> dict[str, Any]:
        names = ("temperature", "relevance", "focus")
        return super().get_config() | {name: getattr(self, name) for name in names}
