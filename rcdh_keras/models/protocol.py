"""What the parts of this folder need of a `HashingModel`, which imports them."""

from collections.abc import Sequence
from typing import Any, Protocol

import keras

from rcdh_keras.backend import Tensor
from rcdh_keras.data.decoding.conventions import Size
from rcdh_keras.methods.parts.method import Method
from rcdh_keras.models.input_watch import InputWatch


class Hashing(Protocol):
    """A Keras model with these members. `HashingModel` says what each means."""

    name: str
    built: bool
    compiled: bool
    dtype_policy: keras.DTypePolicy

    # The network from inputs to features.
    backbone: Any
    backbone_rate: float
    tokens: Any  # A `TokenReader`, or None.
    image_size: Size
    channels: int
    decoder_version: int
    vector_width: int
    feature_width: int
    pooled_width: int
    inputs_seen: InputWatch

    # From features to codes.
    method: str
    scheme: Method
    settings: Any
    bits: int
    num_labels: int
    label_names: list[str] | None
    heads: list[keras.Layer]
    look: Any
    roles: Any

    # `Identity` records of those two parts.
    identity: Any
    method_identity: Any

    @property
    def patch_grid(self) -> int: ...

    @property
    def has_look(self) -> bool: ...

    def build(self, inputs_shape: Sequence[int | None]) -> None: ...

    def make_train_function(self, force: bool = False) -> None: ...

    def make_test_function(self, force: bool = False) -> None: ...

    def features(self, inputs: Tensor, training: bool = False) -> Tensor: ...

    def feature_settings(self) -> tuple[Size, ...]: ...

    def pooled(self, features: Tensor) -> Tensor: ...

    def relaxed(self, inputs: Tensor) -> dict[str, Tensor]: ...
