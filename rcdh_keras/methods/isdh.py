from typing import Any

import keras
from keras import ops

from rcdh_keras.backend import Tensor, products
from rcdh_keras.errors import require_number
from rcdh_keras.losses.labels import common_labels, known_others
from rcdh_keras.losses.pairs import weighted_mean
from rcdh_keras.losses.photo_loss import PhotoLoss
from rcdh_keras.methods.parts.head_method import HeadMethod
from rcdh_keras.methods.parts.settings import by_bits
from rcdh_keras.methods.registry import register

_HARD_PAIR_WEIGHT = 10
_QUANTIZATION_WEIGHT = 0.1


@keras.saving.register_keras_serializable("rcdh_keras")
class ISDHLoss(PhotoLoss):
    """Fits `sigmoid(t)` to `s`, the cosine of two samples' labels.

    Pairs with `s` of 0 or 1 take 10 times the cross-entropy, the others the squared error. Added
    is 0.1 times the mean of `abs(abs(u) - 1)`.

    Args:
        temperature: `t = temperature * u.u' / bits`.

    Reference: Zhang, Zou, Wang, Lin and Li, "Instance Similarity Deep Hashing for Multi-Label
    Image Retrieval", 2018.
    """

    masks_unknown = True

    def __init__(self, temperature: float = 5, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.temperature = require_number("temperature", temperature, 1e-6)

    def call(self, labels: Tensor, u: Tensor) -> Tensor:
        common = common_labels(labels)
        lengths = ops.sqrt(ops.diagonal(common))
        cosine = ops.divide_no_nan(common, lengths[:, None] * lengths)
        logits = self.temperature / u.shape[1] * products(u)
        pairs = ops.where(
            (cosine < 1e-5) | (cosine > 1 - 1e-5),
            _HARD_PAIR_WEIGHT * (ops.softplus(logits) - cosine * logits),
            (cosine - ops.sigmoid(logits)) ** 2,
        )
        quantization = ops.mean(ops.abs(ops.abs(u) - 1), 1)
        return weighted_mean(pairs, known_others(labels)) + _QUANTIZATION_WEIGHT * quantization

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"temperature": self.temperature}


@register("isdh", tables=["baselines"])
class ISDH(HeadMethod):
    class Settings(HeadMethod.Settings):
        temperature: float = by_bits(lambda bits: 0.75 * bits)

    settings: Settings
    main = "isdh"

    def main_loss(self) -> ISDHLoss:
        return ISDHLoss(self.settings.temperature)
