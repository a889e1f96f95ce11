"""Keeps the best epoch, stops early, and saves all that an interrupted run needs to go on."""

import json
import math
import time
import warnings
import zipfile
from pathlib import Path
from typing import Any

import keras
import numpy as np

from rcdh_keras import storage
from rcdh_keras.errors import InputError
from rcdh_keras.models.training_steps import TrainingSteps

MONITOR = "val_ndcg@100"
NOISE = "val_ndcg_error"  # Its standard error.
_ERRORS_TO_WIN = 2


class RunCheckpoint(keras.callbacks.Callback):
    """Keras's `BackupAndRestore` would lose the best epoch, the history and dropout's random state.

    A run has one or two phases, calls of `fit` that each end with the best weights so far. `phase`
    is the number of the present one.
    """

    def __init__(self, file: Path, resume: bool, writes: bool, monitor: str = MONITOR) -> None:
        super().__init__()
        self._file, self._writes, self._monitor = file, writes, monitor
        self.history: list[dict[str, Any]] = []
        self.phase, self.best_epoch, self.patience = 0, 0, 0
        self.phase_start, self._stopped = 0, False
        self._groups: dict[str, list[np.ndarray]] = {"weights": [], "optimizer": [], "best": []}
        if resume and file.exists():
            self._read()

    def begin_phase(self, model: TrainingSteps, phase: int, patience: int) -> int | None:
        """Put the model where the run left off. Returns the next epoch; None if it has stopped."""
        self.set_model(model)
        self.patience = patience
        model.optimizer.build(model.trainable_variables)
        if phase == self.phase:
            _assign(self._variables(), self._groups["weights"])
            _resume_optimizer(model.optimizer, self._groups["optimizer"])
        else:
            self.phase, self.phase_start, self._stopped = phase, len(self.history), False
            self._groups["best"] = [variable.numpy() for variable in self._variables()]
        return None if self._stopped else len(self.history)

    def restore_best(self) -> None:
        _assign(self._variables(), self._groups["best"])

    def on_epoch_begin(self, epoch: int, logs: Any = None) -> None:
        self._began = time.monotonic()

    def on_train_batch_end(self, batch: int, logs: Any = None) -> None:
        _require_finite(logs["loss"], len(self.history) + 1)

    def on_epoch_end(self, epoch: int, logs: dict[str, Any]) -> None:
        _require_finite(logs["loss"], len(self.history) + 1)
        values = {name: float(value) for name, value in logs.items()}
        seconds = time.monotonic() - self._began
        weights = [variable.numpy() for variable in self._variables()]
        _require_finite(sum(float(np.sum(array)) for array in weights), len(self.history) + 1)
        to_beat = self._score_to_beat(values.get(NOISE))
        self.history.append({"epoch": len(self.history) + 1, "seconds": seconds} | values)
        if values.get(self._monitor, 1) >= to_beat:
            self.best_epoch, self._groups["best"] = len(self.history), weights
        self._stopped = len(self.history) - max(self.best_epoch, self.phase_start) >= self.patience
        self.model.stop_training = self._stopped
        optimizer = [variable.numpy() for variable in self.model.optimizer.variables]
        self._groups |= {"weights": weights, "optimizer": optimizer}
        if self._writes:
            self._write()

    def _score_to_beat(self, error: float | None) -> float:
        """An earlier epoch stays only if it is better by more than the noise."""
        scores = [entry.get(self._monitor, 0) for entry in self.history]
        noise = max(self.model.settings.epoch_tolerance, _ERRORS_TO_WIN * (error or 0))
        if not (self.phase and scores):
            return max(scores, default=0) - noise
        if self.best_epoch <= self.phase_start or error is None:  # Tuning has to earn its place.
            return scores[self.best_epoch - 1]
        return max(scores[self.phase_start - 1], max(scores[self.phase_start :]) - noise)

    def _variables(self) -> list[keras.Variable]:
        """All that training changes, random state included."""
        layers = [*self.model.heads, *([self.model.objective] if self.model.objective else [])]
        backbone = self.model.backbone
        layers += [backbone] if backbone and backbone.trainable_weights else []
        return [variable for layer in layers for variable in layer.variables]

    def _write(self) -> None:
        progress = [self.history, self.phase, self.best_epoch, self.phase_start, self._stopped]
        arrays: dict[str, Any] = {
            f"{group}_{number}": array
            for group, members in self._groups.items()
            for number, array in enumerate(members)
        }
        with storage.replacing(self._file) as partial:
            np.savez(partial, progress=json.dumps(progress), **arrays)

    def _read(self) -> None:
        try:
            with np.load(self._file) as stored:
                progress = json.loads(str(stored["progress"]))
                for group in self._groups:
                    self._groups[group] = [
                        stored[name] for name in stored if name.startswith(group)
                    ]
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            raise InputError(f"{self._file} is damaged. Start again with --overwrite.") from None
        self.history, self.phase, self.best_epoch, self.phase_start, self._stopped = progress


def _assign(variables: list[keras.Variable], values: list[np.ndarray]) -> None:
    for variable, value in zip(variables, values, strict=True) if values else ():
        variable.assign(value)


def _resume_optimizer(optimizer: keras.Optimizer, values: list[np.ndarray]) -> None:
    variables = optimizer.variables
    # Earlier releases also kept moments for some layers of a frozen backbone from a file.
    if len(values) > len(variables):
        warnings.warn(
            "The checkpoint's optimizer has other weights, so its moments start anew.", stacklevel=2
        )
        variables, values = variables[:1], values[:1]  # The step, for the schedule.
    _assign(variables, values)


def _require_finite(value: float, epoch: int) -> None:
    if not math.isfinite(value):
        raise InputError(
            f"The loss became NaN in epoch {epoch}. Lower --learning-rate (or --fine-tune-rate), "
            "lower any loss weight that you raised, or turn --mixed-precision off."
        )
