"""What `RetrievalCallback` writes for TensorBoard in each epoch."""

import contextlib
import numbers
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from tensorboard.plugins.hparams import api as hparams

from rcdh_keras.codes import Encoded
from rcdh_keras.data.decoding.image_size import sides
from rcdh_keras.evaluation.reports.grid import has_pictures, result_grid
from rcdh_keras.evaluation.scores.ranking import Ranking
from rcdh_keras.models.hashing_model import HashingModel

_QUERIES_SHOWN = 6
# `fit` does not read these settings of a method; `rcdh train` does.
_OF_A_RUN = ("epochs", "batch_size", "learning_rate", "weight_decay")


class Board:
    """The first epoch is step 0, as with Keras's own callback."""

    def __init__(self, log_dir: Path) -> None:
        self._log_dir, self._writer = log_dir, tf.summary.create_file_writer(str(log_dir))

    def write_settings(self, settings: dict[str, Any]) -> None:
        plain = {
            name: value if isinstance(value, numbers.Real | str) else str(value)
            for name, value in settings.items()
            if value is not None
        }
        with self._at(0):  # With its own id, or runs with equal settings would be shown as one.
            hparams.hparams(plain, trial_id=str(self._log_dir))

    def write_logs(self, epoch: int, logs: dict[str, Any]) -> None:
        with self._at(epoch):
            for name, value in logs.items():
                if (group := _group(name)) and np.ndim(value) == 0:
                    tf.summary.scalar(f"{group}/{name}", value)

    def write_codes(self, epoch: int, gallery: Encoded, ones: np.ndarray) -> None:
        """`ones` is each bit's share of ones."""
        with self._at(epoch):
            tf.summary.scalar("bits/balance", 1 - np.abs(2 * ones - 1).mean())
            tf.summary.scalar("bits/distinct_codes", len(np.unique(gallery.code, axis=0)))
            tf.summary.histogram("bits/share_of_ones", ones)

    def write_results(
        self, epoch: int, ranking: Ranking, queries: Encoded, gallery: Encoded
    ) -> None:
        if has_pictures(queries.photos) and has_pictures(gallery.photos):
            scored = np.flatnonzero(ranking.scored)
            shown = scored[:: max(len(scored) // _QUERIES_SHOWN, 1)][:_QUERIES_SHOWN].tolist()
            grid = result_grid(ranking, queries.photos, gallery.photos, shown)
            with self._at(epoch):
                tf.summary.image("results", np.asarray(grid)[None])

    def close(self) -> None:
        self._writer.close()

    @contextlib.contextmanager
    def _at(self, epoch: int) -> Iterator[None]:
        with self._writer.as_default(step=epoch):
            yield
        self._writer.flush()


def settings_of(model: keras.Model, bits: int, params: dict[str, Any]) -> dict[str, Any]:
    """What a model and its `fit` show of their settings. `params` are a callback's."""
    optimizer = getattr(model.optimizer, "inner_optimizer", model.optimizer)
    config = optimizer.get_config() if optimizer else {}
    rate = config.get("learning_rate")
    settings = {
        "bits": bits,
        "epochs": params.get("epochs"),
        "steps_per_epoch": params.get("steps"),
        "optimizer": optimizer and type(optimizer).__name__,
        # Six digits are all that float32 holds, so 0.001 stays 0.001.
        "learning_rate": float(f"{rate:.6g}") if isinstance(rate, float) else None,
        "schedule": rate.get("class_name") if isinstance(rate, dict) else None,
        "weight_decay": config.get("weight_decay"),
        "dtype": model.dtype_policy.name,
    }
    if loss := getattr(model, "loss", None):
        settings["loss"] = ", ".join(map(_name, filter(None, keras.tree.flatten(loss))))
    if not isinstance(model, HashingModel):
        return settings | {"model": model.name, "weights": model.count_params()}
    own = {name: value for name, value in model.settings.in_use().items() if name not in _OF_A_RUN}
    if model.backbone and model.image_size:
        size = "{} x {}".format(*sides(model.image_size))
        own |= {"backbone": model.backbone.name, "image_size": size}
    return settings | own | {"method": model.method}


def _name(loss: Any) -> str:
    return loss if isinstance(loss, str) else getattr(loss, "__name__", type(loss).__name__)


def _group(name: str) -> str:
    if name.endswith("loss"):
        return "loss"
    if name.endswith(("label_auc", "label_f1")):
        return "labels"
    return "retrieval" if "@" in name else "batch" if "batch_" in name else ""
