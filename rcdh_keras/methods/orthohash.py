from typing import Any

import keras
from keras import ops

from rcdh_keras.backend import Tensor
from rcdh_keras.errors import require_number
from rcdh_keras.layers import LabelTargets
from rcdh_keras.losses.labels import known_logits, multi_hot, tags_of
from rcdh_keras.losses.pairs import weighted_mean
from rcdh_keras.losses.photo_loss import PhotoLoss
from rcdh_keras.methods.parts.head_method import HeadMethod
from rcdh_keras.methods.registry import register


@keras.saving.register_keras_serializable("rcdh_keras")
class OrthoHashLoss(PhotoLoss):
    """The mean over a sample's labels of `-log_softmax(scale * (cos - margin * y))`.

    Called as `loss(labels, LabelTargets(num_labels)(u))`. It is zero without labels.

    Args:
        scale: Higher is content sooner, so codes stay further from their targets.
        margin: By how much the cosine to a sample's own targets must lead.

    Examples:
        >>> round(float(OrthoHashLoss()([[1.0, 0.0]], [[0.2, 0.0]])), 3)
        0.693

    Reference: Hoe et al., "One Loss for All: Deep Hashing with a Single Cosine Similarity based
    Learning Objective", 2021. Written from its authors' code; the paper was not read.
    """

    masks_unknown = True
    takes = "the output of LabelTargets"

    def __init__(self, scale: float = 8, margin: float = 0.2, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.scale = require_number("scale", scale, 1e-6)
        self.margin = require_number("margin", margin, 0)

    def classes(self, predictions: Tensor) -> int | None:
        return predictions.shape[-1]

    def call(self, labels: Tensor, cosines: Tensor) -> Tensor:
        labels = multi_hot(labels, cosines.shape[-1], "cosines")
        logits = known_logits(self.scale * (cosines - self.margin * labels), labels)
        return weighted_mean(-ops.log_softmax(logits), tags_of(labels))

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"scale": self.scale, "margin": self.margin}


@register("orthohash", tables=["baselines", "standard:stages=4"])
class OrthoHash(HeadMethod):
    class Settings(HeadMethod.Settings):
        temperature: float = 8
        margin: float = 0.2

    settings: Settings
    main = "orthohash"
    written_from = "its authors' code"

    def main_loss(self) -> OrthoHashLoss:
        return OrthoHashLoss(self.settings.temperature, self.settings.margin)

    def label_layer(self) -> LabelTargets:
        return LabelTargets(self.num_labels)
