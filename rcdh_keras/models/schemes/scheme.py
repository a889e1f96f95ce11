import abc
from collections.abc import Mapping

import keras
import numpy as np
import tensorflow as tf

from rcdh_keras.errors import InputError

Tensors = dict[str, tf.Tensor]


class Scheme(abc.ABC):
    """What `HashingModel` needs of a kind of method.

    It is no layer: the model holds `heads` and `objective` itself, where saved files expect them.

    Attributes:
        heads: The layers that make codes. Their weights are part of the encoder's id.
        objective: A layer with whatever else is trained and saved.
        term_weights: The weight of each loss term.
        relevance: What label scores are ranked by, if the scheme has them and `hash_labels`.
    """

    heads: list[keras.Layer]
    objective: keras.Layer | None = None
    term_weights: Mapping[str, float] = {}
    relevance: str | None = None

    def build(self, width: int) -> None:
        for head in self.heads:
            head.build((None, width))

    @abc.abstractmethod
    def outputs(self, features: tf.Tensor, training: bool = False) -> Tensors:
        """The relaxed `code` and `query_code`, and whatever else an encoder gives."""

    @abc.abstractmethod
    def terms(
        self, features: tf.Tensor, labels: tf.Tensor, training: bool
    ) -> tuple[Tensors, tf.Tensor]:
        """Each loss term for each sample, and the relaxed stored codes."""

    @abc.abstractmethod
    def callback(self) -> keras.callbacks.Callback:
        """The scheme's own part in a `fit`."""

    def solve(self, features: np.ndarray, labels: np.ndarray, seed: int) -> None:
        raise InputError("This method has no closed form. Train it with fit().")

    def check_trained(self) -> None:  # noqa: B027
        """Warn if the codes are not ready for use, where the logged losses would not show it."""

    def hash_labels(self, scores: tf.Tensor) -> Tensors:
        """The relaxed `code` and `query_code` of label scores."""
        raise InputError('Only the method "label-first" makes codes from labels.')
