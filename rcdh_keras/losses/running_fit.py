"""What a loss or a callback must know of the `fit` that runs it.

Keras tells a loss neither its model nor the arguments of `fit`, and calls nothing of it between
steps. So this reads them off the call stack. Its tests fail if Keras changes that.
"""

import functools
import inspect
from collections.abc import Iterator
from typing import Any

import keras

from rcdh_keras.backend import has_value
from rcdh_keras.errors import InputError

WRONG_WEIGHTS = (
    "With `class_weight`, Keras weighs each photo by its first label alone. For multi-hot labels, "
    "leave it out, and give the loss `label_weights`, or give `fit` a `sample_weight`."
)


def has_class_weight() -> bool:
    calls = (names for method in ("fit", "train_on_batch") for names in _calls_of(method))
    return bool(next(calls, {}).get("class_weight"))


def running_model() -> keras.Model | None:
    """The one whose loss is being computed."""
    return next(_calls_of("compute_loss"), {}).get("self")


def raise_after_each_pass(model: keras.Model, faults: dict[str, str]) -> None:
    """A compiled step cannot raise, and says what is wrong by its loss. Keras reads that outside
    the step, at the end of each epoch and of `evaluate`, and before any callback saves the model.

    Args:
        faults: The message for each such loss, by its `repr`.
    """
    stock = functools.partial(type(model).get_metrics_result, model)

    def get_metrics_result() -> dict[str, Any]:
        logs = stock()
        if has_value(loss := logs.get("loss", 0)) and (fault := faults.get(repr(float(loss)))):
            raise InputError(fault)
        return dict(logs)

    vars(model)["get_metrics_result"] = get_metrics_result


def _calls_of(method: str) -> Iterator[dict[str, Any]]:
    """The variables of each call of a model's method that is under way, the innermost first."""
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        # AutoGraph puts that before the names of what it converts.
        is_named = frame.f_code.co_name.removeprefix("tf__") == method
        if is_named and isinstance(frame.f_locals.get("self"), keras.Model):
            yield frame.f_locals
