"""Runs a frozen backbone over photo files for the feature cache, on the quicker runtime."""

import functools
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf

from rcdh_keras.backbones.freezing import freeze, is_better_apart
from rcdh_keras.backbones.litert import lite_conversion, lite_network
from rcdh_keras.backbones.litert.converted_towers import int8_is_faster
from rcdh_keras.backbones.transformer import Transformer
from rcdh_keras.data.batches import Arrays
from rcdh_keras.data.decoding import images
from rcdh_keras.data.decoding.image_size import Size, sides
from rcdh_keras.data.decoding.photo_files import probe_photos
from rcdh_keras.models.feature_parts import Part, Tokens
from rcdh_keras.models.protocol import Hashing

_PROBES, _ERROR_IN_FLOAT, _ERROR_IN_INT8 = 4, 1e-3, 0.3
Extractor = Callable[[list[bytes]], Arrays]


def extractor(model: Hashing, parts: Sequence[Part]) -> Extractor:
    """It gives `features`, with any patches, and the `tokens` if those are among `parts`."""
    network = _frozen(model, _network(model, parts), [*sides(model.image_size), 3])
    return over_files(network, model.image_size, model.decoder_version)


def over_files(network: Any, size: Size, decoder: int) -> Extractor:
    """`network` is a frozen one, from pixels to a dict."""
    graph = tf.function(
        lambda files: network(images.decode_batch(files, size, decoder)), autograph=False
    )
    traced = graph.get_concrete_function(tf.TensorSpec([None], tf.string, "files"))
    traced.weights = network.weights  # Keeps them alive.
    return _OnTensorFlow(traced)


class _OnTensorFlow:
    def __init__(self, traced: Any) -> None:
        self._traced = traced
        self._saved: dict[str, bytes] = {}

    def __call__(self, files: list[bytes]) -> Arrays:
        with images.photo_errors():
            found = self._traced(files=tf.constant(files))
        return {name: values.numpy() for name, values in found.items()}

    def recipe(self) -> Callable[[], Extractor]:
        """Makes it again in another process, which then needs none of the model's classes."""
        if not self._saved:
            (root := tf.Module()).weights = list(self._traced.weights)
            with tempfile.TemporaryDirectory() as folder:
                tf.saved_model.save(root, folder, self._traced)
                files = filter(Path.is_file, Path(folder).rglob("*"))
                self._saved = {f.relative_to(folder).as_posix(): f.read_bytes() for f in files}
        return functools.partial(_restored, self._saved)


def _restored(saved: dict[str, bytes]) -> Extractor:
    with tempfile.TemporaryDirectory() as folder:
        for name, content in saved.items():
            (file := Path(folder, name)).parent.mkdir(exist_ok=True)
            file.write_bytes(content)
        traced = (root := tf.saved_model.load(folder)).signatures["serving_default"]
    traced.weights = root.weights
    return _OnTensorFlow(traced)


def lite_extractor(model: Hashing, parts: Sequence[Part]) -> Extractor | None:
    """The quicker one on a CPU, if LiteRT gives the same features.

    SigLIP runs in int8 where that is faster, as it does without training.
    """
    if not lite_network.is_wanted() or tf.config.get_visible_devices("GPU"):
        return None
    size, files, norm = model.image_size, probe_photos(_PROBES), np.linalg.norm
    shape: list[int | None] = [1, *sides(size), 3]
    network = _network(model, parts)
    for in_int8 in (True, False) if _may_take_int8(model.backbone, parts) else (False,):
        try:
            content = lite_conversion.converted(
                model.backbone, network, shape, dynamic_range=in_int8
            )
            lite = lite_network.LiteBackbone(content, size, model.decoder_version)
            found = lite(files)
        except (lite_conversion.NotConvertibleError, RuntimeError):
            continue
        exact, most = extractor(model, parts)(files), _ERROR_IN_INT8 if in_int8 else _ERROR_IN_FLOAT
        if all(norm(found[name] - exact[name]) <= most * norm(exact[name]) for name in exact):
            return lite
    return None


def _may_take_int8(backbone: Any, parts: Sequence[Part]) -> bool:
    if not isinstance(backbone, Transformer) or any(isinstance(part, Tokens) for part in parts):
        return False
    return backbone.matches_its_text_tower() and int8_is_faster(backbone.record)


def from_tokens(model: Hashing, blocks: int) -> Callable[[np.ndarray], Arrays]:
    """Runs only the last `blocks`."""
    network = _frozen(model, lambda x: model.tokens.from_block(x, blocks), model.tokens.token_shape)
    return lambda tokens: {"features": network(tf.constant(tokens)).numpy()}


def _frozen(model: Hashing, call: Callable[[tf.Tensor], Any], shape: Sequence[int]) -> Any:
    spec = tf.TensorSpec([None, *shape])
    return freeze(model.backbone, call, spec, apart=is_better_apart(model.backbone))


def _network(model: Hashing, parts: Sequence[Part]) -> Callable[[tf.Tensor], Arrays]:
    """Without tokens it is the export's backbone, so the two share one conversion."""
    blocks = next((part.blocks for part in parts if isinstance(part, Tokens)), 0)

    def network(pixels: tf.Tensor) -> Arrays:
        if not blocks:
            return {"features": model.features(pixels)}
        tokens = model.tokens.before_blocks(pixels, blocks)
        if len(parts) == 1:
            return {"tokens": tokens}
        return {"tokens": tokens, "features": model.tokens.from_block(tokens, blocks)}

    return network
