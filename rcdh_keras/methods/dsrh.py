from typing import Any

import keras
from keras import ops

from rcdh_keras.backend import Tensor, products
from rcdh_keras.errors import require_number
from rcdh_keras.losses.labels import common_labels, known_others
from rcdh_keras.losses.pairs import rivals, weighted_mean
from rcdh_keras.losses.photo_loss import PhotoLoss
from rcdh_keras.methods.parts.head_method import HeadMethod
from rcdh_keras.methods.registry import register


@keras.saving.register_keras_serializable("rcdh_keras")
class DSRHLoss(PhotoLoss):
    """A hinge on triplets, `max(0, d(p) - d(n) + margin * bits)`, where `p` has more common labels.

    Each triplet weighs `2^common(p) - 2^common(n)`, and a sample's weights sum to one. The paper's
    term for balanced bits, half the squared mean code, is added.

    Args:
        margin: In Hamming distance, as a share of the code length.

    Reference: Zhao, Huang, Wang and Tan, "Deep Semantic Ranking Based Hashing for Multi-Label
    Image Retrieval", 2015.
    """

    masks_unknown = True

    def __init__(self, margin: float = 0.125, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.margin = require_number("margin", margin, 0)

    def call(self, labels: Tensor, u: Tensor) -> Tensor:
        common, others = common_labels(labels), known_others(labels)
        gains = 2 ** (common - ops.max(common, 1, keepdims=True))
        weights = ops.relu(gains[:, None] - rivals(gains)) * others[:, None] * rivals(others)
        distances = (u.shape[1] - products(u)) / 2
        hinge = ops.relu(distances[:, None] - rivals(distances) + self.margin * u.shape[1])
        return weighted_mean(hinge, weights) + ops.sum(ops.mean(u, 0) ** 2) / 2

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"margin": self.margin}


@register("dsrh", tables=["baselines", "standard:stages=4"])
class DSRH(HeadMethod):
    class Settings(HeadMethod.Settings):
        margin: float = 0.05

    settings: Settings
    main = "dsrh"

    def main_loss(self) -> DSRHLoss:
        return DSRHLoss(self.settings.margin)
