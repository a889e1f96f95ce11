import math
from typing import Any

import keras
from keras import ops

from rcdh_keras.backend import Tensor
from rcdh_keras.errors import InputError, require_integer, require_number
from rcdh_keras.layers.compound import Compound
from rcdh_keras.layers.preprocessing import Standardize, signed_root


@keras.saving.register_keras_serializable("rcdh_keras")
class LabelClassifier(Compound):
    """Turns features `[batch, width]` into logits, float32 `[batch, num_labels]`.

    `logits = W relu(V standardize(signed_root(x))) + b`. Each feature is standardised alone, since
    the stages of a backbone differ in scale.

    Args:
        num_labels: The width of the multi-hot labels.
        hidden_units: The hidden layer's width. Wider fits more labels and trains more slowly.
        dropout: The share of features dropped in training. Raise it if the scores overfit.
        hidden_dropout: Likewise for the hidden layer.

    Examples:
        >>> tuple(LabelClassifier(num_labels=5)(keras.ops.ones((2, 1280))).shape)
        (2, 5)
    """

    def __init__(
        self,
        num_labels: int,
        hidden_units: int = 1024,
        dropout: float = 0.4,
        hidden_dropout: float = 0.5,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs | {"autocast": False})
        self.num_labels = require_integer("num_labels", num_labels, 1)
        self.hidden_units = require_integer("hidden_units", hidden_units, 1)
        self.dropout = require_number("dropout", dropout, 0, 0.99)
        self.hidden_dropout = require_number("hidden_dropout", hidden_dropout, 0, 0.99)
        self.feature_norm = Standardize(decay=0.99, per_unit=True)
        self.drop_features = keras.layers.Dropout(dropout, dtype="float32")
        self.hidden = keras.layers.Dense(hidden_units, "relu", dtype=self.dtype_policy)
        self.drop_hidden = keras.layers.Dropout(hidden_dropout, dtype="float32")
        # Start at one label a photo, or many rare ones would take epochs just to fall to that.
        rare = keras.initializers.Constant(-math.log(num_labels))
        self.logits = keras.layers.Dense(num_labels, bias_initializer=rare, dtype="float32")

    def build(self, features_shape: tuple[Any, ...]) -> None:
        if len(features_shape) != 2:
            raise InputError(
                "LabelClassifier takes features of shape [batch, width]; pool feature maps first. "
                f"Received: {features_shape}"
            )
        self.feature_norm.build(features_shape)
        self.hidden.build(features_shape)
        self.logits.build((None, self.hidden_units))

    def call(self, features: Tensor, training: bool = False) -> Tensor:
        x = self.feature_norm(signed_root(ops.cast(features, "float32")), training=training)
        hidden = self.hidden(self.drop_features(x, training=training))
        return self.logits(self.drop_hidden(hidden, training=training))

    @property
    def output_shape(self) -> tuple[None, int]:
        return (None, self.num_labels)

    def get_config(self) -> dict[str, Any]:
        names = ("num_labels", "hidden_units", "dropout", "hidden_dropout")
        return super().get_config() | {name: getattr(self, name) for name in names}
