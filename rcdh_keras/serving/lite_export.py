"""Adds LiteRT models to an export, if they give what its SavedModel gives."""

import hashlib
import itertools
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import xxhash

from rcdh_keras.backbones import lite_conversion
from rcdh_keras.backbones.lite_conversion import NotConvertibleError, converted
from rcdh_keras.data import photo_files, pixels
from rcdh_keras.data.collection import Collection
from rcdh_keras.errors import InputError, PhotoError
from rcdh_keras.models.encoder import Encoder
from rcdh_keras.models.hashing_model import HashingModel
from rcdh_keras.serving.lite import LiteEncoder, file_of

_CALIBRATION_PHOTOS = 128
_MOST_CHANGED_BITS = 0.1


def write(
    version: Path,
    model: HashingModel,
    info: dict[str, Any],
    agrees: Callable[[Encoder], bool],
    calibration: list[bytes] | None,
) -> dict[str, Any]:
    """Returns `info` as it then is. With `calibration`, the backbone is in int8."""
    try:
        models = _models(model)
        if not agrees(in_float := LiteEncoder(models, info, version)):
            raise NotConvertibleError("its codes differ from the SavedModel's")
        if calibration:
            size = model.image_size, model.decoder_version
            inputs = [pixels.decode(file, *size) for file in calibration]
            models["backbone"] = lite_conversion.backbone(model, inputs)
            _warn_if_far(LiteEncoder(models, info, version), in_float, calibration)
    except (NotConvertibleError, RuntimeError) as error:
        cause = f"LiteRT cannot run this model ({str(error)[:200]})"
        if calibration:
            raise InputError(f"{cause}. Export it without int8.") from None
        warnings.warn(f"{cause}, so local commands will start TensorFlow for it.", stacklevel=3)
        return info
    for name, content in models.items():
        file_of(version, name).write_bytes(content)
    info = info | {"lite": {name: xxhash.xxh3_64_hexdigest(models[name]) for name in models}}
    if not calibration:
        return info
    own = hashlib.sha256(info["encoder_id"].encode() + models["backbone"]).hexdigest()[:32]
    return info | {"encoder_id": own, "saved_model_id": info["encoder_id"]}


def calibration_photos(model: HashingModel, photos: Collection) -> list[bytes]:
    """A fixed sample of those that can be read."""
    if model.vector_width:
        raise InputError("int8 speeds up a backbone for photos, and this model takes vectors.")
    if not isinstance(photos, Collection):
        raise InputError(f"`int8` must be photos from rk.data.load. Received: {photos!r}")
    order = np.random.default_rng(0).permutation(len(photos))
    readable = filter(None, (_prepared(photos.paths[row]) for row in order))
    if not (files := list(itertools.islice(readable, _CALIBRATION_PHOTOS))):
        raise InputError("None of the photos for int8 can be read. Give others with --calibrate.")
    return files


def _prepared(path: str) -> bytes | None:
    try:
        photo_files.check(data := photo_files.read_photo(path))
        return photo_files.prepare(data)
    except PhotoError:
        return None


def head(model: HashingModel) -> bytes:
    """From features, or the vectors that the model takes, to its relaxed outputs."""
    if model.vector_width:
        return converted(model, model.relaxed, [None, model.vector_width])
    return converted(model, model.relaxed, [None, model.feature_width], with_backbone=False)


def label_hash(model: HashingModel) -> bytes:
    return converted(model, model.scheme.hash_labels, [None, model.num_labels], with_backbone=False)


def _models(model: HashingModel) -> dict[str, bytes]:
    models = {"head": head(model)}
    if model.image_size:
        models["backbone"] = lite_conversion.backbone(model)
    if model.scheme.predicts_labels:
        models["labels"] = label_hash(model)
    return models


def _warn_if_far(int8: Encoder, in_float: Encoder, files: list[bytes]) -> None:
    changed = np.bitwise_count(int8.run(files)["code"] ^ in_float.run(files)["code"])
    if (share := changed.sum() / (len(files) * int8.bits)) > _MOST_CHANGED_BITS:
        warnings.warn(
            f"int8 changes {share:.0%} of this model's bits, so it may find much less. Score both "
            "exports with `rcdh evaluate` before you choose.",
            stacklevel=4,
        )
