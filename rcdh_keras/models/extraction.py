"""Runs a frozen backbone over photo files for the feature cache, on the quicker runtime."""

from collections.abc import Callable, Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from rcdh_keras.backbones import lite_conversion, lite_network
from rcdh_keras.backbones.freezing import freeze
from rcdh_keras.data import images
from rcdh_keras.data.batches import Arrays
from rcdh_keras.data.image_size import sides
from rcdh_keras.data.photo_files import probe_photos
from rcdh_keras.models.feature_parts import Part, Tokens

_PROBES = 4
Extractor = Callable[[list[bytes]], Arrays]


def extractor(model: keras.Model, parts: Sequence[Part]) -> Extractor:
    size, decoder = model.image_size, model.decoder_version
    network = freeze(model, _network(model, parts), tf.TensorSpec([None, *sides(size), 3]))
    graph = tf.function(
        lambda files: network(images.decode_batch(files, size, decoder)), autograph=False
    )
    traced = graph.get_concrete_function(tf.TensorSpec([None], tf.string))

    def extract(files: list[bytes]) -> Arrays:
        with images.photo_errors():
            return {name: values.numpy() for name, values in traced(tf.constant(files)).items()}

    return extract


def lite_extractor(model: keras.Model, parts: Sequence[Part]) -> Extractor | None:
    """The quicker one on a CPU, if LiteRT gives the same features."""
    if not lite_network.is_wanted() or tf.config.get_visible_devices("GPU"):
        return None
    size, files = model.image_size, probe_photos(_PROBES)
    try:
        content = lite_conversion.converted(model, _network(model, parts), [1, *sides(size), 3])
        lite = lite_network.LiteBackbone(content, size, model.decoder_version)
        found = lite(files)
    except (lite_conversion.NotConvertibleError, RuntimeError):
        return None
    exact, norm = extractor(model, parts)(files), np.linalg.norm
    same = all(norm(found[name] - exact[name]) <= 1e-3 * norm(exact[name]) for name in exact)
    return lite if same else None


def from_tokens(
    model: keras.Model, parts: Sequence[Part], blocks: int
) -> Callable[[np.ndarray], Arrays]:
    """Runs only the last `blocks`."""
    network = freeze(
        model,
        lambda tokens: _by_part(model, parts, model.tokens.from_block(tokens, blocks), None),
        tf.TensorSpec([None, *model.tokens.token_shape]),
    )
    return lambda tokens: {n: x.numpy() for n, x in network(tf.constant(tokens)).items()}


def _network(model: keras.Model, parts: Sequence[Part]) -> Callable[[tf.Tensor], Arrays]:
    """From pixels to all of `parts` in one pass."""
    blocks = next((part.blocks for part in parts if isinstance(part, Tokens)), 0)

    def network(pixels: tf.Tensor) -> Arrays:
        tokens = model.tokens.before_blocks(pixels, blocks) if blocks else None
        features = model.tokens.from_block(tokens, blocks) if blocks else model.features(pixels)
        return _by_part(model, parts, features, tokens)

    return network


def _by_part(model: keras.Model, parts: Sequence[Part], features: Any, tokens: Any) -> Arrays:
    width = model.pooled_width
    made = {"tokens": tokens, "features": features[:, :width], "patches": features[:, width:]}
    return {part.name: made[part.name] for part in parts}
