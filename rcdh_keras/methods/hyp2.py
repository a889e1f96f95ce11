from typing import Any

import keras
from keras import ops

from rcdh_keras.backend import Tensor, products
from rcdh_keras.errors import require_integer, require_number
from rcdh_keras.layers import LabelProxies
from rcdh_keras.losses.labels import known, known_pairs, multi_hot, tags_of
from rcdh_keras.losses.pairs import cosines
from rcdh_keras.losses.photo_loss import PhotoLoss
from rcdh_keras.methods.parts.head_method import HeadMethod
from rcdh_keras.methods.parts.settings import by_bits
from rcdh_keras.methods.registry import register


@keras.saving.register_keras_serializable("rcdh_keras")
class HyP2Loss(PhotoLoss):
    """Draws a code to the proxies of its labels, and pushes it from others and unrelated codes.

    The sum of three means over the batch: of `1 - cos` to a sample's own proxies, of
    `max(0, cos - margin)` to the others, and, times `beta`, of that hinge over the pairs of samples
    that have several labels each and none in common. A sample's value is its share of these.

    Called as `loss(labels, LabelProxies(num_labels)(u))`.

    Args:
        num_labels: That of the `LabelProxies`.
        margin: The cosine that is far enough. Short codes have less room, and want more.
        beta: Higher counts the pairs more beside the proxies.

    Examples:
        >>> float(HyP2Loss(2)([[1.0, 0.0]], [[0.75, 0.5, 1.0]]))
        0.75

    Reference: Xu et al., "HyP² Loss: Beyond Hypersphere Metric Space for Multi-label Image
    Retrieval", 2022. Written from its authors' code; the paper was not read.
    """

    masks_unknown = True
    takes = "the output of LabelProxies"

    def __init__(
        self, num_labels: int, margin: float = 0, beta: float = 0.5, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        self.num_labels = require_integer("num_labels", num_labels, 1)
        self.margin = require_number("margin", margin, -1, 1)
        self.beta = require_number("beta", beta, 0)

    def classes(self, predictions: Tensor) -> int | None:
        return self.num_labels

    def call(self, labels: Tensor, predictions: Tensor) -> Tensor:
        states = multi_hot(labels, self.num_labels, "proxies")
        labels = tags_of(states)
        to_proxies, u = predictions[:, : self.num_labels], predictions[:, self.num_labels :]
        several = ops.cast(ops.sum(labels, 1, keepdims=True) > 1, u.dtype)
        unrelated = products(several) * ops.cast(products(labels) == 0, u.dtype)
        unrelated = unrelated * known_pairs(states)
        return (
            _share(1 - to_proxies, labels)
            + _share(ops.relu(to_proxies - self.margin), known(states) - labels)
            + self.beta * _share(ops.relu(cosines(u, u) - self.margin), unrelated)
        )

    def get_config(self) -> dict[str, Any]:
        names = ("num_labels", "margin", "beta")
        return super().get_config() | {name: getattr(self, name) for name in names}


@register("hyp2", tables=["baselines", "standard:stages=4"])
class HyP2(HeadMethod):
    class Settings(HeadMethod.Settings):
        # Its authors' value for 33 to 64 labels, at 16, 32, 48 and 64 bits.
        margin: float = by_bits(lambda bits: 0.25 if bits <= 16 else 0)

    settings: Settings
    main = "hyp2"
    written_from = "its authors' code. Its default `margin` is theirs only for 33 to 64 labels."

    def main_loss(self) -> HyP2Loss:
        return HyP2Loss(self.num_labels, self.settings.margin)

    def label_layer(self) -> LabelProxies:
        return LabelProxies(self.num_labels)


def _share(values: Tensor, kept: Tensor) -> Tensor:
    """For each row, such that the rows' mean is the mean of all kept values."""
    return ops.divide_no_nan(ops.sum(values * kept, 1), ops.mean(ops.sum(kept, 1)))
