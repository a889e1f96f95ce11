from typing import Any

import keras
from keras import ops

from rcdh_keras.backend import Tensor, products
from rcdh_keras.errors import require_number
from rcdh_keras.losses.labels import common_labels, known_others
from rcdh_keras.losses.pairs import weighted_mean
from rcdh_keras.losses.photo_loss import PhotoLoss
from rcdh_keras.methods.parts.head_method import HeadMethod
from rcdh_keras.methods.registry import register


@keras.saving.register_keras_serializable("rcdh_keras")
class DPSHLoss(PhotoLoss):
    """The mean over pairs of `softplus(t) - s * t`; `s` is 1 if the two share any label.

    Args:
        temperature: `t = temperature * u.u' / bits`. The paper's value is `bits / 2`.

    Reference: Li, Wang and Kang, "Feature Learning based Deep Supervised Hashing with Pairwise
    Labels", 2016.
    """

    masks_unknown = True

    def __init__(self, temperature: float = 8, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.temperature = require_number("temperature", temperature, 1e-6)

    def call(self, labels: Tensor, u: Tensor) -> Tensor:
        similar = ops.cast(common_labels(labels) > 0, u.dtype)
        logits = self.temperature / u.shape[1] * products(u)
        return weighted_mean(ops.softplus(logits) - similar * logits, known_others(labels))

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"temperature": self.temperature}


@register("dpsh", tables=["baselines", "standard:stages=4"])
class DPSH(HeadMethod):
    class Settings(HeadMethod.Settings):
        temperature: float = 20

    settings: Settings
    main = "dpsh"

    def main_loss(self) -> DPSHLoss:
        return DPSHLoss(self.settings.temperature)
