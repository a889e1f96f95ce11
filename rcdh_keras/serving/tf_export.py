"""Writes a numbered SavedModel version that TF Serving takes as it is."""

import dataclasses
import functools
import itertools
import json
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from tensorflow_serving.apis import prediction_log_pb2

from rcdh_keras import storage
from rcdh_keras.backbones.hub_files import WEIGHTS_FILE
from rcdh_keras.backbones.layer_tree import in_float32
from rcdh_keras.backbones.litert.converted_towers import text_files
from rcdh_keras.backbones.transformer import Transformer
from rcdh_keras.data.collection import Collection
from rcdh_keras.data.decoding import images
from rcdh_keras.encoding import exports, graph
from rcdh_keras.encoding.encoder import Encoder
from rcdh_keras.encoding.network import Network, info_of, network_of
from rcdh_keras.encoding.runtimes import saved_model
from rcdh_keras.errors import InputError
from rcdh_keras.memory import release_memory
from rcdh_keras.serving import checking, lite_export
from rcdh_keras.serving.int8 import calibration_photos
from rcdh_keras.serving.text_export import TextExport

_WARM_UP_ROWS = 1, checking.PROBES


def write(
    model: keras.Model, base: Path, int8: Collection | None, pixel_range: Any, image_size: Any
) -> Path:
    # A GPU's products are coarser than the checks allow.
    with tf.device("/CPU:0"):
        return _written(network_of(model, pixel_range, image_size), base, int8)


def _written(network: Network, base: Path, int8: Collection | None) -> Path:
    if (base / "saved_model.pb").exists() or base.is_file():
        raise InputError(f"{base} is a file or one version. Give the folder that holds versions.")
    calibration = None if int8 is None else calibration_photos(network, int8)
    network, text = _with_text(network)
    release_memory()
    info, relaxed = info_of(network), _relaxed(network, probes := checking.probes(network))
    agrees = functools.partial(_agrees, network=network, probes=probes, relaxed=relaxed)
    base.mkdir(parents=True, exist_ok=True)
    # TF Serving polls `base` and passes over names that are not numbers.
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=base) as scratch:
        staged = Path(scratch, "version")
        (staged / "assets.extra").mkdir(parents=True)
        if network.roles:
            storage.write_text(staged / exports.ROLES_FILE, json.dumps(network.roles.config()))
        # LiteRT comes first, since TensorFlow never gives back the memory of a SavedModel.
        if text:
            info["text"]["files"] = text.write(staged / "assets.extra")
            release_memory()
        _write_info(staged, lite_export.write(staged, network, info, agrees, calibration))
        release_memory()
        signatures = graph.signatures(network) | (text.signatures(network.id) if text else {})
        _save(staged, signatures)
        _write_warm_up(staged, signatures, probes, network)
        del signatures
        release_memory()
        _load_and_check(staged, agrees, text)
        for file in staged.rglob("*"):
            storage.sync(file)
        return _publish(staged, base)


def _with_text(network: Network) -> tuple[Network, TextExport | None]:
    """The codes do not need the text tower, so an export goes on without one."""
    backbone = getattr(network.model, "backbone", None)
    if network.text is None:
        if isinstance(backbone, Transformer) and backbone.pretrained_hash:
            warnings.warn(
                f"{backbone.name} was fine-tuned, so it no longer matches its text tower. This "
                "export cannot encode text.",
                stacklevel=3,
            )
        return network, None
    try:
        network.text.source.checked(WEIGHTS_FILE)
        return network, TextExport(network.text, text_files(network.text))
    except InputError as error:
        warnings.warn(f"This export cannot encode text. {error}", stacklevel=3)
        return dataclasses.replace(network, text=None), None


def _load_and_check(
    version: Path, agrees: Callable[[Encoder], bool], text: TextExport | None
) -> None:
    if not agrees(loaded := saved_model.of_export(version)):
        raise InputError(
            "The export's codes differ from the model's, so it was not published. Check that "
            "the model gives one result for one photo when it is not training."
        )
    if text:
        text.check(loaded.runtime)


def _save(version: Path, signatures: dict[str, Any]) -> None:
    root = tf.Module()
    used = {id(one): one for signature in signatures.values() for one in signature.variables}
    if used:
        root.weights = list(used.values())
    tf.saved_model.save(root, str(version), signatures)


def _publish(staged: Path, base: Path) -> Path:
    while True:
        target = base / str(max(exports.numbers(base), default=0) + 1)
        try:
            return staged.rename(target)  # Fails if another export took the number meanwhile.
        except OSError:
            if not target.exists():
                raise


def _write_info(version: Path, info: dict[str, Any]) -> None:
    storage.write_text(version / exports.INFO_FILE, json.dumps(info, indent=1))


def _write_warm_up(
    version: Path, signatures: dict[str, Any], probes: dict[str, Any], network: Network
) -> None:
    def rows(name: str, spec: tf.TensorSpec) -> Any:
        shape = network.shape if name == "pixels" else spec.shape[1:]
        return probes[name] if name in probes else tf.zeros([checking.PROBES, *shape], spec.dtype)

    with tf.io.TFRecordWriter(str(version / "assets.extra/tf_serving_warmup_requests")) as writer:
        for (signature, function), count in itertools.product(signatures.items(), _WARM_UP_ROWS):
            log = prediction_log_pb2.PredictionLog()
            request = log.predict_log.request
            request.model_spec.signature_name = signature
            (spec,) = tf.nest.flatten(function.structured_input_signature)
            request.inputs[spec.name].CopyFrom(tf.make_tensor_proto(rows(spec.name, spec)[:count]))
            writer.write(log.SerializeToString())


def _relaxed(network: Network, probes: dict[str, Any]) -> dict[str, tf.Tensor]:
    (inputs,) = map(tf.constant, probes.values())
    if network.image_size:
        inputs = images.decode_batch(inputs, network.image_size, network.decoder_version)
    with in_float32(network.model):
        relaxed: dict[str, tf.Tensor] = tf.function(network.relaxed)(inputs)
    if not all(np.isfinite(values).all() for values in relaxed.values()):
        raise InputError("The model's outputs are NaN, so nothing was exported. Train it again.")
    return relaxed


def _agrees(encoder: Encoder, network: Network, probes: dict[str, Any], relaxed: Any) -> bool:
    (inputs,) = probes.values()
    served = encoder.run(inputs) if network.image_size else encoder.encode_vectors(inputs)
    if not network.labels:
        return checking.agree(served, relaxed)
    hashed = encoder.hash_labels(scores := relaxed["label_scores"]), network.labels(scores)
    return checking.agree(served, relaxed) and checking.agree(*hashed)
