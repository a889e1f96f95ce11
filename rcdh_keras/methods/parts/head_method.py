import abc
from collections.abc import Mapping
from typing import Any, ClassVar

import keras
import numpy as np
from keras import ops

from rcdh_keras.backend import Tensor
from rcdh_keras.errors import InputError, require_choice
from rcdh_keras.layers import HashHead, LinearHead
from rcdh_keras.methods.parts.method import Method, Tensors
from rcdh_keras.methods.parts.objective import TERMS, HeadOutput, Objective
from rcdh_keras.methods.parts.settings import by_bits


class HeadMethod(Method):
    """A method whose features go through a `HashHead`, trained by a main loss of `(labels, u)`.

    A subclass writes `main_loss`. The classification, clustering, quantization and label terms
    join it where its settings give them a weight.

    Examples:
        >>> from rcdh_keras import losses
        >>> class Mine(HeadMethod):
        ...     class Settings(HeadMethod.Settings):
        ...         temperature: float = 4
        ...         quantization_weight: float = 0.01
        ...
        ...     def main_loss(self):
        ...         return losses.ListwiseLoss(self.settings.temperature)
        >>> Mine.Settings().temperature
        4
    """

    class Settings(Method.Settings):
        """Adds the weights of those terms and the head's shape. The manual's Methods lists them."""

        epochs: int = by_bits(lambda bits: 140 if bits <= 16 else 70)  # Short codes settle slowly.
        # The terms beside the main loss. A weight of zero drops its term.
        classification_weight: float = 0
        clustering_weight: float = 0
        quantization_weight: float = 0
        label_weight: float = 0
        list_size: int = 1  # The paper's N_r, which divides those weights.
        alpha: float = 0.5
        # The head.
        head: str = "tanh"
        hidden_units: int = 1024
        dropout: float = 0.2
        hidden_dropout: float = 0
        first_sharpness: float = 2
        last_sharpness: float = 2
        equal_length: bool = by_bits(lambda bits: bits > 1)
        # Most losses need `u` to lie between -1 and 1.
        allows_linear_head: ClassVar[bool] = False

        @classmethod
        def implied(cls, given: Mapping[str, Any]) -> dict[str, Any]:
            linear = {"hidden_units": 0, "equal_length": False, "dropout": 0}
            return linear if given.get("head") == "linear" else {}

        def check(self) -> None:
            super().check()
            self.require_at_least(0, *(f"{term}_weight" for term in TERMS), "last_sharpness")
            self.require_at_least(1, "list_size")
            require_choice("head", self.head, ("tanh", "linear"))
            if self.head == "tanh":
                self.require_at_least(1, "hidden_units")
            elif not self.allows_linear_head or self.label_weight:
                raise InputError(
                    "`head=linear` is for c-rcdh and its ablations, with the paper's terms."
                )
            elif self.equal_length or self.hidden_dropout:
                raise InputError(
                    "With `head=linear`, leave out `equal_length` and `hidden_dropout`."
                )

        def unread(self) -> set[str]:
            idle = {
                "alpha": not self.clustering_weight,
                "list_size": not any(getattr(self, f"{term}_weight") for term in TERMS),
                "first_sharpness": self.head == "linear",
                "last_sharpness": self.head == "linear",
            }
            return {name for name in idle if idle[name]}

    settings: Settings
    objective: Objective

    def __init__(self, settings: Any, bits: int, num_labels: int, dtype: Any) -> None:
        super().__init__(settings, bits, num_labels, dtype)
        self.asymmetric, self.term_weights = len(self.heads) > 1, self.objective.term_weights
        self.masks_unknown = self.objective.masks_unknown
        if not self.term_weights:
            raise InputError("All loss weights are zero, so there is nothing to train.")

    @abc.abstractmethod
    def main_loss(self) -> Any:
        """A `keras.losses.Loss` of multi-hot `labels` and `u`, float32 `[batch, bits]`."""

    def label_layer(self) -> keras.Layer | None:
        """A layer between `u` and the main loss, for trained weights such as label proxies."""
        return None

    def rank_memory(self) -> keras.Layer | None:
        """A `RankMemory`, if the main loss takes earlier codes too."""
        return None

    def make_heads(self) -> list[keras.Layer]:
        """One layer from features to `u`; or two, for queries and then for stored photos."""
        settings = self.settings
        if settings.head == "linear":
            return [
                LinearHead(self.bits, settings.hidden_units, settings.dropout, dtype=self.dtype)
            ]
        return [self.hash_head(settings.dropout, settings.hidden_dropout)]

    def hash_head(self, dropout: float, hidden_dropout: float) -> HashHead:
        settings = self.settings
        shape = dropout, hidden_dropout, settings.first_sharpness, settings.equal_length
        return HashHead(self.bits, settings.hidden_units, *shape, dtype=self.dtype)

    def make_objective(self) -> Objective:
        return Objective(self)

    def outputs(self, features: Tensor, training: bool = False) -> Tensors:
        codes = [self._run(head, features, training).u for head in self.heads]
        return {"code": codes[-1], "query_code": codes[0]}

    def terms(self, features: Tensor, labels: Tensor, training: bool) -> tuple[Tensors, Tensor]:
        outputs = [self._run(head, features, training) for head in self.heads]
        return self.objective(outputs, labels, training=training), outputs[-1].u

    def callback(self) -> keras.callbacks.Callback:
        return _Sharpening()

    def replace_main_loss(self, loss: Any) -> None:
        if not self.main:
            return super().replace_main_loss(loss)
        self.objective.replace_main_loss(loss)
        self.term_weights = self.objective.term_weights
        self.masks_unknown = self.objective.masks_unknown
        return None

    def _run(self, head: keras.Layer, features: Tensor, training: bool) -> HeadOutput:
        if isinstance(head, HashHead | LinearHead):
            return HeadOutput(*head(features, training=training, with_hidden=True))
        if self.settings.label_weight:
            raise InputError("`label_weight` reads the hidden layer of a HashHead. Set it to 0.")
        u = ops.cast(head(features, training=training), "float32")
        return HeadOutput(u, u)


class _Sharpening(keras.callbacks.Callback):
    def on_epoch_begin(self, epoch: int, logs: Any = None) -> None:
        settings, progress = self.model.settings, (epoch + 0.5) / self.params["epochs"]
        planned = np.interp(progress, (0, 1), (settings.first_sharpness, settings.last_sharpness))
        for head in self.model.heads:
            if isinstance(head, HashHead):
                # A second fit, such as fine-tuning, goes on from where the first ended.
                head.sharpness.assign(max(float(planned), float(head.sharpness.numpy())))
