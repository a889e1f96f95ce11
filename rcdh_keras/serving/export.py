"""Writes a numbered SavedModel version that TF Serving takes as it is."""

import functools
import json
import os
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf
from tensorflow_serving.apis import prediction_log_pb2

from rcdh_keras import storage
from rcdh_keras.backbones.freezing import in_float32
from rcdh_keras.data import images
from rcdh_keras.data.collection import Collection
from rcdh_keras.errors import InputError
from rcdh_keras.models.encoder import Encoder
from rcdh_keras.models.hashing_model import HashingModel
from rcdh_keras.serving import checking, graph, lite_export, versions
from rcdh_keras.serving.local import LocalEncoder


def export(
    model: HashingModel, base_path: str | os.PathLike[str], int8: Collection | None = None
) -> Path:
    """Write the encoder as the next numbered version under `base_path`, and return its path.

    The version is loaded back and compared with the model before it appears, in one rename.

    Args:
        model: A trained model. Its export needs neither this package nor any plugin.
        base_path: The folder that holds the versions.
        int8: Photos like those to be encoded. If given, the LiteRT backbone computes in int8, of
            the kind that keeps the codes of a sample of them. That is a faster encoder with its
            own id. It is refused if every kind changes over a tenth of the bits.
    """
    base, signatures = Path(base_path), graph.signatures(model)
    if (base / "saved_model.pb").exists() or base.is_file():
        raise InputError(f"{base} is a file or one version. Give the folder that holds versions.")
    calibration = None if int8 is None else lite_export.calibration_photos(model, int8)
    info, probes = graph.info(model), checking.probes(model)
    relaxed = _relaxed(model, probes)
    agrees = functools.partial(_agrees, model=model, probes=probes, relaxed=relaxed)
    base.mkdir(parents=True, exist_ok=True)
    # TF Serving polls `base` and passes over names that are not numbers.
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=base) as scratch:
        staged = Path(scratch, "version")
        tf.saved_model.save(tf.Module(), str(staged), signatures)
        _write_info(staged, info)
        _write_warm_up(staged, probes)
        if not agrees(LocalEncoder.from_export(staged)):
            raise InputError(
                "The export's codes differ from the model's, so it was not published. Check that "
                "the backbone gives one result for one photo when it is not training."
            )
        _write_info(staged, lite_export.write(staged, model, info, agrees, calibration))
        for file in staged.rglob("*"):
            storage.sync(file)
        return _publish(staged, base)


def _publish(staged: Path, base: Path) -> Path:
    while True:
        target = base / str(max(versions.numbers(base), default=0) + 1)
        try:
            return staged.rename(target)  # Fails if another export took the number meanwhile.
        except OSError:
            if not target.exists():
                raise


def _write_info(version: Path, info: dict[str, Any]) -> None:
    storage.write_text(version / versions.INFO_FILE, json.dumps(info, indent=1))


def _write_warm_up(version: Path, probes: dict[str, Any]) -> None:
    with tf.io.TFRecordWriter(str(version / "assets.extra/tf_serving_warmup_requests")) as writer:
        for count in (1, checking.PROBES):
            log = prediction_log_pb2.PredictionLog()
            request = log.predict_log.request
            request.model_spec.signature_name = "serving_default"
            for name, rows in probes.items():
                request.inputs[name].CopyFrom(tf.make_tensor_proto(rows[:count]))
            writer.write(log.SerializeToString())


def _relaxed(model: HashingModel, probes: dict[str, Any]) -> dict[str, tf.Tensor]:
    (inputs,) = map(tf.constant, probes.values())
    if model.image_size:
        inputs = images.decode_batch(inputs, model.image_size, model.decoder_version)
    with in_float32(model):
        relaxed: dict[str, tf.Tensor] = tf.function(model.relaxed)(inputs)
    if not all(np.isfinite(values).all() for values in relaxed.values()):
        raise InputError("The model's outputs are NaN, so nothing was exported. Train it again.")
    return relaxed


def _agrees(encoder: Encoder, model: HashingModel, probes: dict[str, Any], relaxed: Any) -> bool:
    (inputs,) = probes.values()
    served = encoder.run(inputs) if model.image_size else encoder.encode_vectors(inputs)
    if (scores := relaxed.get("label_scores")) is None:
        return checking.agree(served, relaxed)
    hashed = encoder.hash_labels(scores), model.scheme.hash_labels(scores)
    return checking.agree(served, relaxed) and checking.agree(*hashed)
