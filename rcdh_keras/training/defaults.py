"""The backbone that the commands take where no flag says otherwise.

`TrainSettings` and `rk.backbone` keep the defaults that programs were written against.
"""

import dataclasses
import json
import warnings
from collections.abc import Container
from pathlib import Path
from typing import Any

from rcdh_keras.backbones import dinov2, efficientnet_lite, hub_files
from rcdh_keras.backbones.loading import is_dinov2, is_preset
from rcdh_keras.training.run_folder import PRESET_OF_DINOV2, RunFolder
from rcdh_keras.training.settings import TrainSettings

_TUNING_DINOV2: dict[str, Any] = {
    "fine_tune_blocks": 2,
    "fine_tune_epochs": 1,
    "fine_tune_batch_size": 32,
    "fine_tune_rate": 1e-3,
    "backbone_rate": 0.1,
}


def begun_with(folder: Path) -> dict[str, Any] | None:
    """The settings of the run, or of a benchmark's baseline, in `folder`."""
    if (run := RunFolder(folder)).has_progress():
        return run.stored_settings()
    if run.metrics.is_file():
        return dict(json.loads(run.metrics.read_bytes()).get("fitted_with", {}))
    return None


def with_usual_backbone(
    settings: TrainSettings, given: Container[str], earlier: dict[str, Any] | None
) -> TrainSettings:
    """`settings` with that backbone, its pooling and its way of fine-tuning.

    Args:
        given: The names of the settings that the user chose.
        earlier: Those of the run that is being resumed, which keeps its own backbone.
    """
    backbone = settings.backbone
    if earlier and earlier["backbone"] == PRESET_OF_DINOV2 and backbone == dinov2.NAME:
        backbone = PRESET_OF_DINOV2
    elif "backbone" not in given:
        backbone = (earlier and earlier["backbone"]) or _usual(settings)
    usual = _TUNING_DINOV2 if is_dinov2(backbone) else {}
    if earlier:
        usual = usual | {"backbone_tokens": earlier["backbone_tokens"]}
    elif is_preset(backbone) and settings.backbone_output is None:
        usual = {"backbone_tokens": "auto"}
    left = {name: value for name, value in usual.items() if name not in given}
    return dataclasses.replace(settings, backbone=backbone, **left)


def _usual(settings: TrainSettings) -> str:
    weights, lite = settings.weights, TrainSettings.backbone
    if weights != "imagenet":  # A Keras weights file alone has always been one for Lite0.
        return dinov2.NAME if weights is None or hub_files.is_hub_copy(weights) else lite
    try:
        hub_files.download(dinov2.REPOSITORY)
    except hub_files.UnreachableHubError as error:
        if not efficientnet_lite.is_packaged(lite):
            raise
        warnings.warn(f"{error} This run takes {lite} instead, which finds less.", stacklevel=3)
        return lite
    return dinov2.NAME
