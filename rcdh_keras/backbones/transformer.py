"""The transformer that DINOv2 and both towers of SigLIP share.

References: Oquab et al., "DINOv2", 2023; Tschannen et al., "SigLIP 2", 2025.
"""

import dataclasses
import warnings
from typing import Any, Self

import keras
from keras import ops

from rcdh_keras.backbones.layer_tree import weights_hash
from rcdh_keras.backbones.records import Record, Tower
from rcdh_keras.backend import Tensor
from rcdh_keras.layers.compound import KeepsQuantization
from rcdh_keras.layers.transformer import (
    EPSILON,
    AttentionPooling,
    PatchTokens,
    TokenPooling,
    TransformerBlock,
)
from rcdh_keras.losses.pairs import unit_length


@keras.saving.register_keras_serializable("rcdh_keras")
class Transformer(KeepsQuantization, keras.Model):
    """A Functional model that keeps its record, also in a `.keras` file.

    It has methods and no properties, since Keras would save weights under a property's name.

    Attributes:
        record: What it is.
        pretrained_hash: Of its weights as they were read, if it has a text tower.
    """

    record: Record
    pretrained_hash = ""

    def blocks(self) -> list[keras.Layer]:
        return [layer for layer in self.layers if isinstance(layer, TransformerBlock)]

    def matches_its_text_tower(self) -> bool:
        """Fine-tuning moves a photo's embedding away from the texts'."""
        return bool(self.pretrained_hash) and self.pretrained_hash == weights_hash(self)

    def get_config(self) -> dict[str, Any]:
        own = {"record": dataclasses.asdict(self.record), "pretrained_hash": self.pretrained_hash}
        return super().get_config() | own

    @classmethod
    def from_config(cls, config: dict[str, Any], custom_objects: Any = None) -> Self:
        graph = dict(config)
        record, pretrained_hash = graph.pop("record"), graph.pop("pretrained_hash")
        model: Self = super().from_config(graph, custom_objects)
        model.record, model.pretrained_hash = Record.from_config(record), pretrained_hash
        return model


def image_tower(record: Record, size: int) -> Transformer:
    """Pixels from 0 to 255 -> the embedding and the mean of the patches, with random weights."""
    tower: Any = record.tower
    if size != record.image_size:  # SigLIP's 384 pixels leave a rim outside its patches of 14.
        size = whole_patches(size, record.patch, record.name)
    pixels = keras.Input((size, size, 3), name="pixels")
    x = keras.layers.Rescaling(record.scale, record.offset, dtype="float32", name="scaling")(pixels)
    x = keras.layers.Conv2D(tower.width, record.patch, record.patch, name="patches")(x)
    x = _through(tower, PatchTokens(int(record.class_token), name="tokens")(x))
    if record.class_token:
        x = TokenPooling(name="pooling")(x)
    else:
        sizes = tower.width, tower.heads, tower.hidden_units
        x = AttentionPooling(*sizes, tower.tanh_gelu, name="pooling")(x)
    model = Transformer(pixels, x, name=record.name)
    model.record = record
    return model


def text_tower(record: Record) -> keras.Model:
    """Rows of the table of tokens -> a unit vector, with random weights."""
    image, text, tokenizing = record.tower, record.text_tower, record.tokenizing
    assert image and text and tokenizing
    rows = keras.Input((tokenizing.length, text.width), dtype="float32", name="rows")
    x = _through(text, PatchTokens(0, name="tokens")(rows))[:, -1]
    x = keras.layers.UnitNormalization()(keras.layers.Dense(image.width, name="head")(x))
    return keras.Model(rows, x, name=f"{record.name}_text")


def image_vector(features: Tensor) -> Tensor:
    """From an image tower's output: the unit vector that compares with a text's."""
    return unit_length(ops.convert_to_tensor(features[:, : features.shape[1] // 2]))


def _through(tower: Tower, x: Any) -> Any:
    form = tower.width, tower.heads, tower.hidden_units, tower.tanh_gelu, tower.layer_scale
    for number in range(tower.blocks):
        x = TransformerBlock(*form, name=f"block{number}")(x)
    return keras.layers.LayerNormalization(epsilon=EPSILON, name="norm")(x)


def whole_patches(size: int, patch: int, name: str) -> int:
    """The nearest size that the patches fill, with a warning if that is another."""
    rounded = max((size + patch // 2) // patch, 1) * patch
    if rounded != size:
        warnings.warn(
            f"{name} cuts photos into patches of {patch} pixels, so the image size is {rounded} "
            f"instead of {size}.",
            stacklevel=4,
        )
    return rounded
