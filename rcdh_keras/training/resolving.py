"""Fills in all that a run's settings leave open. Nothing else changes them.

A command takes `with_usual_backbone` first. Its run then takes `spelled_out`, which is what its
folder records, and its model takes `method_settings`.
"""

import contextlib
import dataclasses
import itertools
import json
import math
import os
import warnings
from collections.abc import Container, Iterator
from pathlib import Path
from typing import Any

import keras
import numpy as np

from rcdh_keras import backend, devices
from rcdh_keras.backbones.hub_files import is_hub_copy
from rcdh_keras.backbones.loading import is_preset, own_record
from rcdh_keras.backbones.readout import token_reader
from rcdh_keras.backbones.records import DINOV2_SMALL, USUAL_SIZE, family_in
from rcdh_keras.data.collection import Collection, states_of
from rcdh_keras.errors import InputError, some
from rcdh_keras.methods.parts.method import Method
from rcdh_keras.models.features import largest_grid
from rcdh_keras.training.run_folder import PRESET_OF_DINOV2, RunFolder
from rcdh_keras.training.settings import TrainSettings
from rcdh_keras.training.split import Split

_TUNING_A_TRANSFORMER: dict[str, Any] = {
    "fine_tune_blocks": 2,
    "fine_tune_epochs": 1,
    "fine_tune_batch_size": 32,
    "fine_tune_rate": 1e-3,
    "backbone_rate": 0.1,
}
_TUNING_ON_A_GPU = {"fine_tune_epochs": 3, "fine_tune_batch_size": 64, "backbone_rate": 0.03}
_MOST_PATCH_SCORES = 2**25  # In one step.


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
    """`settings` with the commands' backbone, its pooling and its way of fine-tuning.

    Args:
        given: The names of the settings that the user chose.
        earlier: Those of the run that is being resumed, which keeps its own backbone.
    """
    backbone = settings.backbone
    if earlier and earlier["backbone"] == PRESET_OF_DINOV2 and backbone == DINOV2_SMALL.name:
        backbone = PRESET_OF_DINOV2
    elif "backbone" not in given:
        backbone = (earlier and earlier["backbone"]) or _usual_backbone(settings.weights)
    record = own_record(backbone, settings.weights)
    usual = _TUNING_A_TRANSFORMER if record and record.tower else {}
    if earlier:
        usual = usual | {"backbone_tokens": earlier["backbone_tokens"]}
    elif is_preset(backbone) and settings.backbone_output is None:
        usual = {"backbone_tokens": "auto"}
    if record and record.tower and devices.gpu():
        usual = usual | _TUNING_ON_A_GPU | {"fine_tune_blocks": record.tower.blocks}
    usual = usual | {"mixed_precision": devices.precision()}
    if earlier:  # It may have begun on another machine.
        usual = {name: earlier.get(name, value) for name, value in usual.items()}
    left = {name: value for name, value in usual.items() if name not in given}
    return dataclasses.replace(settings, backbone=backbone, **left)


def spelled_out(settings: TrainSettings, split: Split) -> TrainSettings:
    """With every setting that the method reads, and the image size."""
    settings = settings.pinned(len(split.train), split.train.num_labels)
    if split.train.vectors is not None:
        return settings.without_backbone()
    if settings.image_size or is_preset(settings.backbone):
        return settings
    record = own_record(settings.backbone, settings.weights)
    return dataclasses.replace(settings, image_size=record.image_size if record else USUAL_SIZE)


def method_settings(settings: TrainSettings, split: Split, backbone: Any) -> dict[str, Any]:
    """With a lower `patch_grid`, if there are too many photos or labels for the method's."""
    method = settings.resolved
    tokens = token_reader(backbone, getattr(method, "patch_grid", 0))
    if not (tokens and tokens.grid):
        return settings.overrides
    photos, labels = len({path for part in split for path in part.paths}), split.train.num_labels
    by_photos = largest_grid(photos, tokens.depth)
    grid = min(by_photos, math.isqrt(_MOST_PATCH_SCORES // (method.batch_size * labels)))
    if grid >= tokens.grid:
        return settings.overrides
    cause = f"{photos:,} photos" if grid == by_photos else f"{labels:,} labels"
    outcome = f"are averaged to {grid} x {grid}" if grid > 1 else "are not scored"
    warnings.warn(
        f"With {cause}, the {tokens.grid} x {tokens.grid} patches {outcome}, which bounds the "
        "cache and the memory. Small things then count less.",
        stacklevel=3,
    )
    return settings.overrides | {"patch_grid": grid if grid > 1 else 0}


def _usual_backbone(weights: str | None) -> str:
    if is_hub_copy(weights):
        return (family_in(str(weights)) or DINOV2_SMALL).name
    if weights not in (None, "imagenet"):
        raise InputError(f"--weights: {weights} does not say what it is for. Give --backbone.")
    return DINOV2_SMALL.name


# Chooses the distribution strategy and the precision for the machine.


def choose_strategy() -> Any:
    """The caller's own; else several workers if `TF_CONFIG` lists them; else all GPUs.

    None on another back end than TensorFlow.
    """
    if not backend.IS_TENSORFLOW:
        return None
    import tensorflow as tf

    if tf.distribute.has_strategy():
        return tf.distribute.get_strategy()
    try:
        cluster = json.loads(os.environ.get("TF_CONFIG") or "{}").get("cluster")
    except (ValueError, AttributeError):
        raise InputError("TF_CONFIG is not a JSON object. Mend it or unset it.") from None
    if cluster:
        return tf.distribute.MultiWorkerMirroredStrategy()
    if len(tf.config.list_logical_devices("GPU")) > 1:
        return tf.distribute.MirroredStrategy()
    return tf.distribute.get_strategy()


def precision_of(settings: TrainSettings) -> str:
    return devices.precision() if settings.mixed_precision == "auto" else settings.mixed_precision


@contextlib.contextmanager
def dtype_policy(precision: str) -> Iterator[None]:
    before = keras.config.dtype_policy()
    keras.config.set_dtype_policy("float32" if precision == "off" else f"mixed_{precision}")
    try:
        yield
    finally:
        keras.config.set_dtype_policy(before)


# Says what a run takes its tags to mean.


def in_words(scheme: Method, photos: Collection) -> list[str]:
    """After `look_at_tags`, for the training photos."""
    states, unknowns = states_of(photos), scheme.unknowns
    lines, advice = [], " Training corrects for that." if scheme.completeness.overall < 1 else ""
    if len(unknowns.shares) > 1:
        each = (
            f"{one.name} {np.mean(own):.0%}" for one, own in unknowns.shares.items() if one.name
        )
        lines.append(f"The share of their photos' labels that the sources tag: {some(each)}.")
    elif states.has_tagger().any() or np.any(unknowns.of_tagged):
        lines.append(scheme.completeness.in_words() + advice)
    if unknowns.lone_tags:
        lines.append("Many photos have just one tag, so their other labels count as unknown.")
    partly, untagged = ~states.has_tagger(), ~states.any_known()
    if partly.any():
        rows = np.flatnonzero(partly)
        lines.append(
            f"It learns from {len(photos) - partly.sum():,} tagged photos, from "
            f"{states.tags[rows].nnz:,} yeses and {states.absent[rows].nnz:,} noes on "
            f"{(partly & ~untagged).sum():,} others, and from {untagged.sum():,} untagged ones."
        )
    if scheme.label_start:
        is_named = scheme.label_start.share.numpy() > 0
        others = some(itertools.compress(photos.label_names, ~is_named))
        rest = f" The others, {others}, are no words." if is_named.any() and others else ""
        lines.append(
            f"{is_named.sum():,} of {len(is_named):,} labels start from their names.{rest}"
        )
    return lines


def require_known_enough(scheme: Method, photos: Collection) -> None:
    """For a method that does not estimate what unknown labels are."""
    states = states_of(photos).for_masking()
    if states.has_unknown():
        scheme.require_masking()
    if names := list(itertools.compress(photos.label_names, states.assumed)):
        warnings.warn(
            f"Too few photos are known to lack {some(names)}, so {scheme.name} takes a missing tag "
            "of theirs for a no. The method label-first estimates how many are missing.",
            stacklevel=2,
        )
