"""Runs a frozen backbone over photo files on a CPU: as a TensorFlow graph, or on LiteRT."""

import functools
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf

from rcdh_keras import devices
from rcdh_keras.backbones.freezing import freeze, is_better_apart
from rcdh_keras.backbones.litert import lite_conversion, lite_network
from rcdh_keras.backbones.litert.converted_towers import int8_is_faster
from rcdh_keras.backbones.transformer import Transformer
from rcdh_keras.data.batches import Arrays, PhotoFunction
from rcdh_keras.data.decoding import images
from rcdh_keras.data.decoding.conventions import Size, sides
from rcdh_keras.data.decoding.photo_files import probe_photos
from rcdh_keras.models.protocol import Hashing

_PROBES, _ERROR_IN_FLOAT, _ERROR_IN_INT8 = 4, 1e-3, 0.3
Step = Callable[[tf.Tensor], Any]


def frozen(model: Hashing, network: Step) -> PhotoFunction:
    spec = tf.TensorSpec([None, *sides(model.image_size), 3])
    graph = freeze(model.backbone, network, spec, apart=is_better_apart(model.backbone))
    return over_files(graph, model.image_size, model.decoder_version)


def over_files(network: Any, size: Size, decoder: int) -> PhotoFunction:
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
        devices.say_where(None)
        with images.photo_errors():
            found = self._traced(files=tf.constant(files))
        return {name: values.numpy() for name, values in found.items()}

    def recipe(self) -> Callable[[], PhotoFunction]:
        """Makes it again in another process, which then needs none of the model's classes."""
        if not self._saved:
            (root := tf.Module()).weights = list(self._traced.weights)
            with tempfile.TemporaryDirectory() as folder:
                tf.saved_model.save(root, folder, self._traced)
                files = filter(Path.is_file, Path(folder).rglob("*"))
                self._saved = {f.relative_to(folder).as_posix(): f.read_bytes() for f in files}
        return functools.partial(_restored, self._saved)


def _restored(saved: dict[str, bytes]) -> PhotoFunction:
    with tempfile.TemporaryDirectory() as folder:
        for name, content in saved.items():
            (file := Path(folder, name)).parent.mkdir(exist_ok=True)
            file.write_bytes(content)
        traced = (root := tf.saved_model.load(folder)).signatures["serving_default"]
    traced.weights = root.weights
    return _OnTensorFlow(traced)


def on_litert(model: Hashing, network: Step, allows_int8: bool) -> PhotoFunction | None:
    """If LiteRT gives the same features.

    SigLIP runs in int8 where that is faster, as it does without training.
    """
    if not lite_network.is_wanted():
        return None
    size, files, norm = model.image_size, probe_photos(_PROBES), np.linalg.norm
    shape: list[int | None] = [1, *sides(size), 3]
    for in_int8 in (True, False) if allows_int8 and _gains_by_int8(model.backbone) else (False,):
        try:
            content = lite_conversion.converted(
                model.backbone, network, shape, dynamic_range=in_int8
            )
            lite = lite_network.LiteBackbone(content, size, model.decoder_version)
            found = lite(files)
        except (lite_conversion.NotConvertibleError, RuntimeError):
            continue
        exact, most = frozen(model, network)(files), _ERROR_IN_INT8 if in_int8 else _ERROR_IN_FLOAT
        if all(norm(found[name] - exact[name]) <= most * norm(exact[name]) for name in exact):
            return lite
    return None


def _gains_by_int8(backbone: Any) -> bool:
    has_text = isinstance(backbone, Transformer) and backbone.matches_its_text_tower()
    return has_text and int8_is_faster(backbone.record)
