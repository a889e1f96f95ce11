"""A check that `fit` once made in one call."""

from typing import Any

from rcdh_keras.errors import InputError
from rcdh_keras.models.input_watch import refuse_loss_weights


def refuse_unused(model: Any, class_weight: Any) -> None:
    refuse_loss_weights(model)
    if class_weight is not None:
        raise InputError("Give `class_weight` to HashingModel.fit.")
