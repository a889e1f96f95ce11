import keras
from keras import ops

from rcdh_keras.backend import Tensor
from rcdh_keras.losses.labels import known_logits, multi_hot, tags_of
from rcdh_keras.losses.photo_loss import PhotoLoss
from rcdh_keras.methods.parts.head_method import HeadMethod
from rcdh_keras.methods.registry import register


@keras.saving.register_keras_serializable("rcdh_keras")
class MDSHLoss(PhotoLoss):
    """The sparsemax loss, `(p - q).z + (q.q - p.p) / 2`; zero without labels.

    `p = sparsemax(z)` is exactly zero for unlikely labels, and `q` shares one out among the
    sample's labels. Called as `loss(labels, logits)`, with the logits `z` of a linear layer on `u`.

    Examples:
        >>> float(MDSHLoss()([[1.0, 1.0, 0.0]], [[2.0, 2.0, 0.0]]))
        0.0

    Reference: Liong, Lu and Tan, "Multi-Label Deep Sparse Hashing", 2018. Written from its
    abstract, which names a "sparse cross-entropy". We take that for the loss of Martins and
    Astudillo, "From Softmax to Sparsemax", 2016, which it cites.
    """

    masks_unknown = True
    takes = "the logits of a classifier on u"

    def classes(self, predictions: Tensor) -> int | None:
        return predictions.shape[-1]

    def call(self, labels: Tensor, logits: Tensor) -> Tensor:
        states = multi_hot(labels, logits.shape[-1], "logits")
        labels = tags_of(states)
        count = ops.sum(labels, 1)
        q = ops.divide_no_nan(labels, count[:, None])
        # `p` maximises the expression, so nothing flows through it.
        p = ops.stop_gradient(_sparsemax(known_logits(logits, states)))
        return ops.minimum(count, 1) * ops.sum((p - q) * logits + (q**2 - p**2) / 2, 1)


@register("mdsh", tables=["baselines"])
class MDSH(HeadMethod):
    class Settings(HeadMethod.Settings):
        temperature: float = 0.5

        def check(self) -> None:
            super().check()
            self.require_at_least(0, "temperature")

    settings: Settings
    main = "mdsh"
    written_from = "its abstract"

    def main_loss(self) -> MDSHLoss:
        return MDSHLoss()

    def label_layer(self) -> keras.Layer:
        """Logits are `temperature` times a cosine, plus a bias. Free weights give worse codes."""
        dense = keras.layers.Dense(self.num_labels, kernel_constraint="unit_norm", dtype="float32")
        scale = keras.layers.Rescaling(self.settings.temperature / self.bits**0.5, dtype="float32")
        return keras.Sequential([scale, dense])


def _sparsemax(logits: Tensor) -> Tensor:
    """The nearest distribution. Of the thresholds for each size of support, the highest holds."""
    falling = -ops.sort(-logits, axis=1)
    thresholds = (ops.cumsum(falling, 1) - 1) / ops.cumsum(ops.ones_like(falling), 1)
    return ops.relu(logits - ops.max(thresholds, 1, keepdims=True))
