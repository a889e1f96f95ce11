"""A whole run: train, score, and fill the run folder."""

import contextlib
import dataclasses
import functools
import json
import os
import sys
import warnings
from pathlib import Path
from typing import Any

import keras
import numpy as np

from rcdh_keras import devices, replicas, storage
from rcdh_keras.backbones.loading import backbone
from rcdh_keras.data.collection import Collection, require_inputs, states_of
from rcdh_keras.errors import InputError
from rcdh_keras.methods.parts.completeness import Completeness
from rcdh_keras.models.features import FeatureCache, Part, features_of, usual_parts
from rcdh_keras.models.hashing_model import HashingModel
from rcdh_keras.models.missing_tags import look_at_tags
from rcdh_keras.models.roles import Roles
from rcdh_keras.training import block_tuning, resolving, validation
from rcdh_keras.training.checkpoint import MONITOR, NOISE, RunCheckpoint
from rcdh_keras.training.phases import EpochLog, fit_phases, tunes_blocks_first
from rcdh_keras.training.resolving import (
    in_words,
    method_settings,
    require_known_enough,
    spelled_out,
)
from rcdh_keras.training.run_folder import RunFolder
from rcdh_keras.training.scoring import score_run
from rcdh_keras.training.settings import TrainSettings
from rcdh_keras.training.split import Split, nothing_to_learn


def train(
    split: Split,
    out: str | os.PathLike[str],
    settings: TrainSettings,
    resume: bool = False,
    overwrite: bool = False,
) -> dict[str, Any]:
    """Train into the folder `out`, and return what its metrics.json holds.

    Args:
        resume: Go on with the run in `out`, if there is one. A finished run is left as it is.
        overwrite: Replace the run in `out`.
    """
    run, settings, strategy = (
        RunFolder(Path(out)),
        spelled_out(settings, split),
        resolving.choose_strategy(),
    )
    if settings.choice.kind.needs_labels and not split.train.labelled().any():
        raise nothing_to_learn()
    chief = replicas.is_chief(strategy)
    if chief:
        run.require_free(replace=resume or overwrite)
    with run.locked() if chief else contextlib.nullcontext():
        resume = resume and run.has_progress()
        if resume:
            run.require_same(settings, split)
            if run.metrics.exists():
                return dict(json.loads(run.metrics.read_bytes()))
        devices.say_where(devices.gpu(), precision := resolving.precision_of(settings))
        scope = strategy.scope() if strategy else contextlib.nullcontext()
        with scope, resolving.dtype_policy(precision):
            model = new_model(settings, split)
        skipped = _unreadable(model, split, settings)
        if chief and not resume:
            run.begin(settings, split)
        split, checkpoint = (
            split.without(skipped),
            RunCheckpoint(run.checkpoint, resume, writes=chief),
        )
        _look_at_tags(model, split, settings, run if resume else None, chief)
        metrics: dict[str, Any] = {"skipped": sorted(skipped)}
        if tunes_blocks_first(model, settings):
            tuning = RunCheckpoint(run.tuning, resume, chief, block_tuning.MONITOR)
            kept = block_tuning.tune_blocks(model, split, settings, tuning, chief)
            metrics["tuning"] = {"kept": kept, "history": tuning.history}
        _fit(model, split, settings, checkpoint, run, chief)
        metrics["best_epoch"] = checkpoint.best_epoch
        metrics["tag_completeness"] = model.tag_completeness
        metrics["history"] = checkpoint.history
        if chief:
            _fit_look(model, split, settings.seed)
            run.save_model(model)
            metrics = score_run(model, split, run, checkpoint.history) | metrics
            storage.write_text(run.metrics, json.dumps(metrics, indent=1))
            for file in (run.checkpoint, run.tuning):
                file.unlink(missing_ok=True)
    return metrics


def _look_at_tags(
    model: HashingModel,
    split: Split,
    settings: TrainSettings,
    resumed: RunFolder | None,
    chief: bool,
) -> None:
    scheme, known = model.scheme, split.train.subset(states_of(split.train).any_known())
    model.is_prepared, model.roles = True, Roles.of(known, split.validation, split.queries)
    if resumed and resumed.is_unaware_of_missing_tags():
        scheme.completeness = Completeness(source="given")
    elif scheme.needs_labels:
        photos, features = features_of(model, split.train)
        names = [] if settings.fine_tune else photos.label_names
        look_at_tags(model, features, functools.partial(states_of, photos), names)
        if not scheme.takes_unknown:
            require_known_enough(scheme, photos)
        if chief and scheme.corrects_for_missing_tags:
            print(*in_words(scheme, photos), sep="\n", file=sys.stderr)


def _fit(
    model: HashingModel,
    split: Split,
    settings: TrainSettings,
    checkpoint: RunCheckpoint,
    run: RunFolder,
    chief: bool,
) -> None:
    log, watchers = EpochLog(), []
    if not model.scheme.closed_form:
        began_so = any(MONITOR in entry and NOISE not in entry for entry in checkpoint.history)
        watchers = [watcher := validation.watcher(split, run.logs, began_so)]
        watcher.settings = _shown_settings(settings)
        seen = 0 if watcher.gallery is watcher.queries else len(split.validation_gallery())
        log = EpochLog(len(split.validation), seen)
    callbacks = [*watchers, checkpoint, *([log] if chief else [])]
    try:
        with log.bar:
            fit_phases(model, split, settings, checkpoint, callbacks)
    except KeyboardInterrupt:
        if chief and checkpoint.history:
            run.save_model(model)
            warnings.warn(
                f"{run.model} holds epoch {checkpoint.best_epoch}, the best so far. Go on "
                "with --resume.",
                stacklevel=2,
            )
        raise


def _shown_settings(settings: TrainSettings) -> dict[str, Any]:
    """For TensorBoard. Those of fine-tuning count only if it is on."""
    values = dataclasses.asdict(settings)
    values |= values.pop("overrides")
    tunes = ("fine_tune_", "backbone_rate") if not settings.fine_tune else ()
    idle = [name for name in values if name.startswith(tunes) or values[name] in (None, "")]
    return {name: values[name] for name in values if name not in idle and name != "image_size"}


def _fit_look(model: HashingModel, split: Split, seed: int) -> None:
    try:
        if model.look is not None:
            model.fit_look(split.train, seed)
    except InputError as error:  # The trained codes are worth keeping all the same.
        warnings.warn(f"The run has no look code. {error}", stacklevel=2)


def new_model(settings: TrainSettings, split: Split) -> HashingModel:
    keras.utils.set_random_seed(settings.seed)
    network, names, size = None, split.train.label_names, settings.image_size
    if (vectors := split.train.vectors) is None:
        output, tokens = settings.backbone_output, settings.backbone_tokens
        network = backbone(settings.backbone, settings.weights, size, output=output, tokens=tokens)
    overrides = method_settings(settings, split, network)
    model = HashingModel(network, settings.bits, len(names), settings.method, names, **overrides)
    if not model.built:
        model.build((None, size, size, 3) if vectors is None else (None, vectors.width))
    for part in filter(len, split):
        require_inputs(part, model.vector_width, "This run")
    return model


def _unreadable(model: HashingModel, split: Split, settings: TrainSettings) -> set[str]:
    """Computing the features finds the bad photos, so that they are named once, not each epoch."""
    if model.vector_width:
        return set()
    paths = split.train.paths + split.validation.paths
    photos = Collection(paths, paths, np.zeros((len(paths), 0)), [])
    parts = usual_parts(model)
    if tunes_blocks_first(model, settings):
        parts = [Part(model), *block_tuning.tokens_in_the_first_pass(model, split, settings)]
    return set(paths) - set(FeatureCache(model, parts).features(photos).photos.paths)
