from typing import Any

import keras
from keras import ops

from rcdh_keras.backend import Tensor
from rcdh_keras.errors import require_number


@keras.saving.register_keras_serializable("rcdh_keras")
class ExpectedGainLoss(keras.losses.Loss):
    """Cross-entropy between two rankings of a list: by expected gain, and by the codes.

    `-sum(softmax(focus * log_gains) * log_softmax(temperature * agreement))` for each query.

    Called as `loss(log_gains, agreement)`, both `[queries, stored]`. `agreement` is `q.g / bits`
    for a relaxed query code `q` and a stored code `g`.

    Args:
        temperature: Higher lets a few bits decide the ranking. Longer codes want more.
        focus: Higher puts more of the target on the very best matches.

    Examples:
        >>> round(float(ExpectedGainLoss()(keras.ops.ones((1, 2)), keras.ops.zeros((1, 2)))), 3)
        0.693
    """

    def __init__(self, temperature: float = 16, focus: float = 8, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.temperature = require_number("temperature", temperature, 1e-6)
        self.focus = require_number("focus", focus, 1e-6)

    def call(self, log_gains: Tensor, agreement: Tensor) -> Tensor:
        targets = ops.softmax(self.focus * log_gains)
        return -ops.sum(targets * ops.log_softmax(self.temperature * agreement), 1)

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"temperature": self.temperature, "focus": self.focus}
