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
class DSPHLoss(PhotoLoss):
    """A hinge on triplets, `max(0, (d(p) - d(n)) / bits + margin)`, and a term for unrelated bits.

    `p` shares a label with the sample and `n` does not. The second term is the mean square of
    `U'U / batch - I`. The paper's third, a classifier beside the code layer, is the setting
    `label_weight` of the method `dsph`.

    Args:
        margin: In Hamming distance, as a share of the code length.
        orthogonality: Higher makes the bits more independent, at some cost to the triplets.

    Reference: Yao, Long, Mei and Rui, "Deep Semantic-Preserving and Ranking-Based Hashing for
    Image Retrieval", 2016. Written from its abstract and from memory; the constants are ours. Its
    code layer, which makes each bit from a part of the features, is not used.
    """

    masks_unknown = True

    def __init__(self, margin: float = 0.1, orthogonality: float = 0.25, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.margin = require_number("margin", margin, 0)
        self.orthogonality = require_number("orthogonality", orthogonality, 0)

    def call(self, labels: Tensor, u: Tensor) -> Tensor:
        similar, others = ops.cast(common_labels(labels) > 0, u.dtype), known_others(labels)
        triplets = (similar * others)[:, None] * rivals((1 - similar) * others)
        distances = (1 - products(u) / u.shape[1]) / 2
        hinge = ops.relu(distances[:, None] - rivals(distances) + self.margin)
        correlations = ops.matmul(ops.transpose(u), u) / ops.cast(ops.shape(u)[0], u.dtype)
        dependence = ops.mean((correlations - ops.eye(u.shape[1], dtype=u.dtype)) ** 2)
        return weighted_mean(hinge, triplets) + self.orthogonality * dependence

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"margin": self.margin, "orthogonality": self.orthogonality}


@register("dsph", tables=["baselines"])
class DSPH(HeadMethod):
    class Settings(HeadMethod.Settings):
        margin: float = 0.1
        label_weight: float = 1

    settings: Settings
    main = "dsph"
    written_from = "its abstract, and memory"

    def main_loss(self) -> DSPHLoss:
        return DSPHLoss(self.settings.margin)
