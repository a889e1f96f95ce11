from typing import NoReturn

import keras
import numpy as np
import tensorflow as tf

from rcdh_keras.errors import InputError
from rcdh_keras.models.methods import Method
from rcdh_keras.models.projections import fit_projection
from rcdh_keras.models.schemes.scheme import Scheme, Tensors


class ProjectedScheme(Scheme):
    """The signs of a linear layer that is fitted in closed form."""

    def __init__(self, method: Method, bits: int) -> None:
        self._name, self._bits = str(method.main), bits
        self.heads = [keras.layers.Dense(bits, dtype="float32")]

    def outputs(self, features: tf.Tensor, training: bool = False) -> Tensors:
        return dict.fromkeys(("code", "query_code"), self.heads[0](features))

    def solve(self, features: np.ndarray, labels: np.ndarray, seed: int) -> None:
        self.heads[0].set_weights(fit_projection(self._name, features, labels, self._bits, seed))

    def terms(self, features: tf.Tensor, labels: tf.Tensor, training: bool) -> NoReturn:
        self.callback()

    def callback(self) -> NoReturn:
        raise InputError(f"{self._name} is not trained by steps. Call solve(features, labels).")
