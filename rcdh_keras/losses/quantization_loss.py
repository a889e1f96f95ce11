import keras
from keras import ops

from rcdh_keras.backend import Tensor
from rcdh_keras.losses.photo_loss import PhotoLoss


@keras.saving.register_keras_serializable("rcdh_keras")
class QuantizationLoss(PhotoLoss):
    """The squared distance from `u` to its binary code: the sum over bits of `(sign(u) - u)^2`.

    Called as `loss(labels, u)`; the labels are ignored. Zero has the sign -1, as in stored codes.

    Examples:
        >>> float(QuantizationLoss()(np.ones((1, 1)), [[0.5, -1.0]]))
        0.25
    """

    masks_unknown = True

    def _faults(self, labels: Tensor, y_pred: Tensor) -> dict[str, tuple[Tensor, str]]:
        return super()._faults(ops.zeros([1]), y_pred)

    def _photo_mask(self, labels: Tensor) -> Tensor:
        return ops.ones([])

    def call(self, labels: Tensor, u: Tensor) -> Tensor:
        return ops.sum((2 * ops.cast(u > 0, u.dtype) - 1 - u) ** 2, -1)
