"""Converts a pretrained model's towers, for `converted_towers` to keep."""

import io
import timeit
from collections.abc import Callable
from typing import IO, Any

import keras
import numpy as np
import tensorflow as tf

from rcdh_keras.backbones import transformer_weights
from rcdh_keras.backbones.freezing import freeze
from rcdh_keras.backbones.litert.lite_conversion import write_in_pieces
from rcdh_keras.backbones.litert.lite_network import LEAST_INT8_SPEED_UP, LiteNetwork
from rcdh_keras.backbones.records import Record
from rcdh_keras.backbones.transformer import image_vector
from rcdh_keras.layers.transformer import TransformerBlock
from rcdh_keras.progress import announce

_TIMINGS = 10


def traced_image_tower(record: Record, batch_size: int | None) -> Any:
    model = transformer_weights.with_weights(record, "imagenet", record.image_size)
    return _traced(model, lambda x: {"image_vector": image_vector(model(x))}, batch_size)


def traced_text_tower(record: Record, batch_size: int | None) -> Any:
    model = transformer_weights.text_tower(record)
    return _traced(model, lambda rows: {"text_vector": model(rows)}, batch_size)


def write_image(record: Record, int8: bool, file: IO[bytes]) -> None:
    announce(f"Converting the image tower of {record.name}. That is needed only once.")
    write_in_pieces(traced_image_tower(record, 1), None, int8, file)


def write_text(record: Record, int8: bool, file: IO[bytes]) -> None:
    announce(f"Converting the text tower of {record.name}. That is needed only once.")
    write_in_pieces(traced_text_tower(record, 1), None, int8, file)


def int8_is_faster(record: Record) -> bool:
    """By one block with random weights."""
    tower: Any = record.tower
    shape = (record.image_size // record.patch) ** 2, tower.width
    block = TransformerBlock(tower.width, tower.heads, tower.hidden_units, tower.tanh_gelu, False)
    model = keras.Sequential([keras.Input(shape), block])
    traced, forms = _traced(model, lambda x: {"tokens": model(x)}, 1), []
    for int8 in (False, True):
        write_in_pieces(traced, None, int8, content := io.BytesIO())
        forms.append(LiteNetwork(content.getvalue()))
    tokens = np.random.default_rng(0).standard_normal((1, *shape), np.float32)
    seconds = [[_seconds(form, tokens) for form in forms] for _ in range(_TIMINGS)]
    in_float, in_int8 = np.min(seconds, axis=0)
    return bool(in_float >= LEAST_INT8_SPEED_UP * in_int8)


def _seconds(network: LiteNetwork, tokens: np.ndarray) -> float:
    return timeit.timeit(lambda: network(tokens), number=1)


def _traced(model: keras.Model, call: Callable[[Any], Any], batch_size: int | None) -> Any:
    return freeze(model, call, tf.TensorSpec([batch_size, *model.input_shape[1:]]), apart=True)
