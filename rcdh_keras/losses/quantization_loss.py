import keras
import tensorflow as tf

from rcdh_keras.losses.photo_loss import PhotoLoss


@keras.saving.register_keras_serializable("rcdh_keras")
class QuantizationLoss(PhotoLoss):
    """The squared distance from `u` to its binary code: the sum over bits of `(sign(u) - u)^2`.

    Called as `loss(labels, u)`; the labels are ignored. Zero has the sign -1, as in stored codes.

    Examples:
        >>> float(QuantizationLoss()(tf.ones((1, 1)), tf.constant([[0.5, -1.0]])))
        0.25
    """

    masks_unknown = True

    def _faults(self, labels: tf.Tensor, y_pred: tf.Tensor) -> dict[str, tuple[tf.Tensor, str]]:
        return super()._faults(tf.zeros([1]), y_pred)

    def _photo_mask(self, labels: tf.Tensor) -> tf.Tensor:
        return tf.ones([])

    def call(self, labels: tf.Tensor, u: tf.Tensor) -> tf.Tensor:
        return tf.reduce_sum((2 * tf.cast(u > 0, u.dtype) - 1 - u) ** 2, -1)
