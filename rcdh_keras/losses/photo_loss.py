from collections.abc import Mapping, Sequence
from typing import Any

import keras
from keras import ops

from rcdh_keras.backend import NAME, Tensor, checked
from rcdh_keras.losses import running_fit
from rcdh_keras.losses.labels import (
    NO_LABELS,
    any_known,
    are_labels,
    by_column,
    has_one_column,
    one_a_photo,
    photo_weights,
)

_tensor = ops.convert_to_tensor
_NOT_FINITE = (
    "The model's outputs are NaN or infinite. Check its inputs for such values; if there are none, "
    "lower the learning rate."
)
CANNOT_MASK = (
    "Some labels are unknown (-1), and {} would take them for absent. Use label-first or one of "
    "rk.losses, which leave them out. If they are absent, give 0 for them (--uncertain absent)."
)


class PhotoLoss(keras.losses.Loss):
    """The base of the losses of `(labels, predictions)` that have one value for each photo.

    Labels are multi-hot or class numbers, and anything else is refused. A label of -1 is unknown,
    and is left out, as is each pair of photos whose common labels it leaves open. A subclass whose
    `call` does that sets `masks_unknown`; otherwise -1 is refused.

    Args:
        label_weights: One weight for each label, or a dict from some columns to theirs. A photo's
            loss is multiplied by the largest weight among its labels, so rare ones can count more.
    """

    masks_unknown = False

    def __init__(
        self,
        *args: Any,
        label_weights: Sequence[float] | Mapping[int, float] | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(*args, **kwargs)
        self.label_weights = by_column(label_weights, "label_weights")

    def __call__(self, y_true: Any, y_pred: Any, sample_weight: Any = None) -> Tensor:
        labels, y_pred = (ops.cast(x, self.dtype) for x in map(_tensor, (y_true, y_pred)))
        weights = ops.ones([ops.shape(labels)[0]])
        weights = weights * (1 if sample_weight is None else one_a_photo(sample_weight))
        faults = self._faults(labels, y_pred)
        for is_sound, message in faults.values():
            y_pred = checked(y_pred, is_sound, message)
        if self.label_weights:
            weights = weights * photo_weights(labels, self.label_weights)
        loss = super().__call__(labels, y_pred, weights * self._photo_mask(labels))
        if (model := running_fit.running_model()) and (model.jit_compile or NAME == "jax"):
            running_fit.raise_after_each_pass(model, {mark: faults[mark][1] for mark in faults})
        for mark, (is_sound, _) in faults.items():
            loss = ops.where(is_sound, loss, float(mark))
        return loss

    def classes(self, predictions: Tensor) -> int | None:
        """How many labels there are, if the predictions show that."""
        return None

    def _faults(self, labels: Tensor, y_pred: Tensor) -> dict[str, tuple[Tensor, str]]:
        """By the loss that marks each: whether the batch is free of it, and its message."""
        is_sound, message = are_labels(labels, self.classes(y_pred)), NO_LABELS
        if not self.masks_unknown:
            is_sound = is_sound & ops.all(labels >= 0)
            message = f"{CANNOT_MASK.format(self.name)} {message}"
        faults = {"-inf": (is_sound, message)}
        if not has_one_column(labels) and running_fit.has_class_weight():
            # Keras is right for one-hot labels.
            one_each = ops.all(ops.sum(labels > 0, 1) == 1)
            faults["inf"] = one_each, running_fit.WRONG_WEIGHTS
        optimizer = getattr(running_fit.running_model(), "optimizer", None)
        if not isinstance(optimizer, keras.optimizers.LossScaleOptimizer):  # That skips the step.
            faults["nan"] = ops.all(ops.isfinite(y_pred)), _NOT_FINITE
        return faults

    def _photo_mask(self, labels: Tensor) -> Tensor:
        """Such that a mean is that of the photos with any known label."""
        mask = ops.cast(any_known(labels), "float32")
        is_mean = self.reduction in ("sum_over_batch_size", "mean")
        return ops.divide_no_nan(mask, ops.mean(mask)) if is_mean else mask

    def get_config(self) -> dict[str, Any]:
        if not (weights := self.label_weights):
            return dict(super().get_config())
        # A list, since JSON would turn a dict's keys into text.
        each = [weights.get(column, 1.0) for column in range(max(weights) + 1)]
        return super().get_config() | {"label_weights": each}
