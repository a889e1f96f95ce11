import keras
import tensorflow as tf

from rcdh_keras.layers.label_targets import hash_centers
from rcdh_keras.losses.photo_loss import PhotoLoss
from rcdh_keras.methods.parts.head_method import HeadMethod
from rcdh_keras.methods.registry import register

_ONE_HOT_NEEDED = "CSQLoss has a centre for each column, so give it classes as one-hot labels."


@keras.saving.register_keras_serializable("rcdh_keras")
class CSQLoss(PhotoLoss):
    """Binary cross-entropy between `(u + 1) / 2` and a fixed target code, as a mean over bits.

    Each label has a centre: a row of a Hadamard matrix or its negative where there are enough,
    else a random code with half its bits set. A sample's target is the majority vote of its
    labels' centres, and a fixed random code breaks ties.

    Reference: Yuan et al., "Central Similarity Quantization for Efficient Image and Video
    Retrieval", 2020.
    """

    def call(self, labels: tf.Tensor, u: tf.Tensor) -> tf.Tensor:
        if labels.shape[1:] in ([], [1]):
            labels = tf.reshape(labels, [-1, 1])
            tf.debugging.assert_less_equal(labels, tf.ones_like(labels), _ONE_HOT_NEEDED)
        centers, tie_break = (
            tf.constant(x, u.dtype) for x in hash_centers(labels.shape[1], u.shape[1])
        )
        targets = tf.cast(tf.matmul(labels, centers) + tie_break / 2 > 0, u.dtype)
        return keras.losses.binary_crossentropy(targets, (u + 1) / 2)


@register("csq", tables=["baselines", "standard:stages=4"])
class CSQ(HeadMethod):
    class Settings(HeadMethod.Settings):
        equal_length: bool = False
        dropout: float = 0.3

    settings: Settings
    main = "csq"

    def main_loss(self) -> CSQLoss:
        return CSQLoss()
