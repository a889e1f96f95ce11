"""Adds LiteRT models to an export, if they give what its SavedModel gives."""

import hashlib
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import xxhash

from rcdh_keras.backbones import lite_conversion
from rcdh_keras.backbones.lite_conversion import NotConvertibleError, converted
from rcdh_keras.errors import InputError
from rcdh_keras.models.encoder import Encoder
from rcdh_keras.models.hashing_model import HashingModel
from rcdh_keras.serving import int8
from rcdh_keras.serving.int8 import calibration_photos as calibration_photos
from rcdh_keras.serving.lite import LiteEncoder, file_of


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
            chosen = int8.best_kind(
                model,
                calibration,
                in_float,
                lambda backbone: LiteEncoder(models | {"backbone": backbone}, info, version),
            )
            models["backbone"], info = chosen.backbone, info | {"int8": chosen.record()}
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
    if model.patch_grid:
        models["maps"] = converted(
            model,
            lambda features: {"label_maps": model.scheme.label_maps(features)},
            [None, model.feature_width],
            with_backbone=False,
        )
    if model.scheme.predicts_labels:
        models["labels"] = label_hash(model)
    return models
