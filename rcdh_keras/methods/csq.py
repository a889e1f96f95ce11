import keras
from keras import ops

from rcdh_keras.backend import Tensor
from rcdh_keras.layers.label_targets import hash_centers
from rcdh_keras.losses.labels import any_known, tags_of
from rcdh_keras.losses.photo_loss import PhotoLoss
from rcdh_keras.methods.parts.head_method import HeadMethod
from rcdh_keras.methods.registry import register


@keras.saving.register_keras_serializable("rcdh_keras")
class CSQLoss(PhotoLoss):
    """Binary cross-entropy between `(u + 1) / 2` and a fixed target code, as a mean over bits.

    Each label has a centre: a row of a Hadamard matrix or its negative where there are enough,
    else a random code with half its bits set. A sample's target is the majority vote of its
    labels' centres, and a fixed random code breaks ties.

    Reference: Yuan et al., "Central Similarity Quantization for Efficient Image and Video
    Retrieval", 2020.
    """

    masks_unknown = True

    def classes(self, predictions: Tensor) -> int | None:
        """It has a centre for each column, so class numbers must be given as one-hot labels."""
        return 1

    def call(self, labels: Tensor, u: Tensor) -> Tensor:
        labels = labels[:, None] if len(labels.shape) == 1 else labels
        centers, tie_break = (
            ops.cast(x.astype("float32"), u.dtype)
            for x in hash_centers(labels.shape[1], u.shape[1])
        )
        targets = ops.cast(ops.matmul(tags_of(labels), centers) + tie_break / 2 > 0, u.dtype)
        return keras.losses.binary_crossentropy(targets, (u + 1) / 2) * any_known(labels)


@register("csq", tables=["baselines", "standard:stages=4"])
class CSQ(HeadMethod):
    class Settings(HeadMethod.Settings):
        equal_length: bool = False
        dropout: float = 0.3

    settings: Settings
    main = "csq"

    def main_loss(self) -> CSQLoss:
        return CSQLoss()
