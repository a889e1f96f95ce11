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
class DTSHLoss(PhotoLoss):
    """The mean over triplets of `softplus(margin * bits - (u.p - u.n) / 2)`.

    `p` shares a label with the sample and `n` does not.

    Args:
        margin: As a share of the code length. The paper's value is 0.5.

    Reference: Wang, Shi and Kitani, "Deep Supervised Hashing with Triplet Labels", 2016.
    """

    masks_unknown = True

    def __init__(self, margin: float = 0.5, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.margin = require_number("margin", margin, 0)

    def call(self, labels: Tensor, u: Tensor) -> Tensor:
        similar, others = ops.cast(common_labels(labels) > 0, u.dtype), known_others(labels)
        triplets = (similar * others)[:, None] * rivals((1 - similar) * others)
        halves = products(u) / 2
        shortfall = self.margin * u.shape[1] - (halves[:, None] - rivals(halves))
        return weighted_mean(ops.softplus(shortfall), triplets)

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"margin": self.margin}


@register("dtsh", tables=["baselines"])
class DTSH(HeadMethod):
    class Settings(HeadMethod.Settings):
        margin: float = 0.03

    settings: Settings
    main = "dtsh"

    def main_loss(self) -> DTSHLoss:
        return DTSHLoss(self.settings.margin)
