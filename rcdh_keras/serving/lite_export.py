"""Adds LiteRT models to an export, if they give what its model gives."""

import hashlib
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import keras
import xxhash

from rcdh_keras.backbones.litert.lite_conversion import NotConvertibleError
from rcdh_keras.encoding.encoder import Encoder
from rcdh_keras.encoding.network import Network, network_of
from rcdh_keras.encoding.runtimes import litert
from rcdh_keras.errors import InputError
from rcdh_keras.serving import int8, lite_parts


def write(
    version: Path,
    model: keras.Model | Network,
    info: dict[str, Any],
    agrees: Callable[[Encoder], bool],
    calibration: list[bytes] | None,
) -> dict[str, Any]:
    """Returns `info` as it then is. With `calibration`, the backbone is in int8."""
    try:
        models = lite_parts.all_parts(network := network_of(model))
        if not agrees(in_float := litert.of_models(models, info, version)):
            raise NotConvertibleError("its codes differ from the model's")
        if calibration:
            chosen = int8.best_kind(
                network,
                calibration,
                in_float,
                lambda backbone: litert.of_models(models | {"backbone": backbone}, info, version),
            )
            models["backbone"], info = chosen.backbone, info | {"int8": chosen.record()}
    except (NotConvertibleError, RuntimeError) as error:
        cause = f"LiteRT cannot run this model ({str(error)[:200]})"
        if calibration:
            raise InputError(f"{cause}. Export it without int8.") from None
        warnings.warn(f"{cause}, so local commands will start TensorFlow for it.", stacklevel=3)
        return info
    for name, content in models.items():
        (version / "assets.extra" / f"{name}.tflite").write_bytes(content)
    info = info | {"lite": {name: xxhash.xxh3_64_hexdigest(models[name]) for name in models}}
    if not calibration:
        return info
    own = hashlib.sha256(info["encoder_id"].encode() + models["backbone"]).hexdigest()[:32]
    return info | {"encoder_id": own, "saved_model_id": info["encoder_id"]}
