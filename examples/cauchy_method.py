"""A method of your own, in one file. A Cauchy curve turns each Hamming distance into a chance.

rcdh --plugin cauchy_method.py train DATA --method cauchy --set scale=8 --out runs/cauchy
rcdh --plugin cauchy_method.py benchmark DATA --method cauchy --method dpsh --out runs/tables
"""

import keras
from keras import ops

import rcdh_keras as rk


class CauchyLoss(keras.losses.Loss):
    """The cross-entropy between `scale / (scale + distance)` and two photos' label overlap."""

    def __init__(self, scale, **kwargs):
        super().__init__(**kwargs)
        self.scale = scale

    def call(self, labels, u):
        """`labels` is multi-hot and `u` is `[batch, bits]`. Gives one value for each photo."""
        unit_labels, unit_codes = ops.normalize(labels), ops.normalize(u)
        overlap = unit_labels @ ops.transpose(unit_labels)
        distance = u.shape[1] * (1 - unit_codes @ ops.transpose(unit_codes)) / 2
        return keras.losses.binary_crossentropy(overlap, self.scale / (self.scale + distance))


@rk.methods.register("cauchy")
class Cauchy(rk.methods.HeadMethod):
    class Settings(rk.methods.HeadMethod.Settings):
        scale: float = rk.methods.by_bits(lambda bits: bits / 8)  # A new setting.
        dropout: float = 0.3  # Another default for one that all such methods have.

    def main_loss(self):
        return CauchyLoss(self.settings.scale)
