import abc
from typing import Any, NoReturn

import keras
import numpy as np

from rcdh_keras.backend import Tensor
from rcdh_keras.errors import InputError
from rcdh_keras.methods.parts.method import Method, Tensors


class ClosedFormMethod(Method):
    """A method whose codes are the signs of a linear map of the centred features.

    A subclass writes `projection`. `HashingModel.solve` fits it, in place of `fit`.
    """

    class Settings(Method.Settings):
        def for_data(self, photos: int, labels: int) -> dict[str, Any]:
            return {}

        def unread(self) -> set[str]:
            return {"epochs", "batch_size", "learning_rate", "weight_decay"}

    closed_form = True

    @abc.abstractmethod
    def projection(
        self, centred: np.ndarray, labels: np.ndarray, random: np.random.Generator
    ) -> np.ndarray:
        """The matrix `[width, bits]`, from features `[n, width]` and multi-hot labels."""

    def make_heads(self) -> list[keras.Layer]:
        return [keras.layers.Dense(self.bits, dtype="float32")]

    def outputs(self, features: Tensor, training: bool = False) -> Tensors:
        return dict.fromkeys(("code", "query_code"), self.heads[0](features))

    def solve(self, features: np.ndarray, labels: np.ndarray, seed: int) -> None:
        self.heads[0].set_weights(self.kernel_and_bias(features, labels, seed))

    def kernel_and_bias(
        self, features: np.ndarray, labels: np.ndarray, seed: int
    ) -> tuple[np.ndarray, np.ndarray]:
        mean = features.mean(axis=0)
        kernel = self.projection(features - mean, labels, np.random.default_rng(seed))
        return kernel, -mean @ kernel

    def terms(self, features: Tensor, labels: Tensor, training: bool) -> NoReturn:
        self.callback()

    def callback(self) -> NoReturn:
        raise InputError(f"{self.name} is not trained by steps. Call solve(features, labels).")
