from collections.abc import Mapping, Sequence
from typing import Any

import keras
import tensorflow as tf

from rcdh_keras.losses.labels import tags_of
from rcdh_keras.losses.weights import by_column, one_a_photo, photo_weights


class PhotoLoss(keras.losses.Loss):
    """The base of the losses of `(labels, predictions)` that have one value for each photo.

    A label of -1, which is unknown, counts as absent.

    Args:
        label_weights: One weight for each label, or a dict from some columns to theirs. A photo's
            loss is multiplied by the largest weight among its labels, so rare ones can count more.
    """

    def __init__(
        self,
        *args: Any,
        label_weights: Sequence[float] | Mapping[int, float] | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(*args, **kwargs)
        self.label_weights = by_column(label_weights, "label_weights")

    def __call__(self, y_true: Any, y_pred: Any, sample_weight: Any = None) -> tf.Tensor:
        y_true = tags_of(keras.ops.convert_to_tensor(y_true))
        weights = None if sample_weight is None else one_a_photo(sample_weight)
        if self.label_weights:
            of_labels = photo_weights(y_true, self.label_weights)
            weights = of_labels if weights is None else weights * of_labels
        return super().__call__(y_true, y_pred, weights)

    def get_config(self) -> dict[str, Any]:
        if not (weights := self.label_weights):
            return dict(super().get_config())
        # A list, since JSON would turn a dict's keys into text.
        each = [weights.get(column, 1.0) for column in range(max(weights) + 1)]
        return super().get_config() | {"label_weights": each}
