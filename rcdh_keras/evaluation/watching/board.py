"""What `RetrievalCallback` writes for TensorBoard in each epoch."""

import io
import math
import numbers
import time
from pathlib import Path
from typing import Any

import keras
import numpy as np
from PIL import Image
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins import projector
from tensorboard.plugins.histogram.summary_v2 import histogram_pb
from tensorboard.plugins.hparams.summary_v2 import hparams_pb
from tensorboard.plugins.image.metadata import create_summary_metadata
from tensorboard.plugins.scalar.summary_v2 import scalar_pb
from tensorboard.summary.writer.event_file_writer import EventFileWriter
from tensorboard.util.tensor_util import make_tensor_proto

from rcdh_keras.codes import Encoded
from rcdh_keras.data.decoding.conventions import sides
from rcdh_keras.evaluation.reports.grid import has_pictures, result_grid, tile
from rcdh_keras.evaluation.scores.ranking import Ranking
from rcdh_keras.models.hashing_model import HashingModel

_QUERIES_SHOWN = 6
# `fit` does not read these settings of a method; `rcdh train` does.
_OF_A_RUN = ("epochs", "batch_size", "learning_rate", "weight_decay")
_POINTS, _TILE = 2000, 40


class Board:
    """The first epoch is step 0, as with Keras's own callback."""

    def __init__(self, log_dir: Path) -> None:
        self._log_dir, self._writer = log_dir, EventFileWriter(str(log_dir))

    def write_settings(self, settings: dict[str, Any]) -> None:
        plain = {
            name: value if isinstance(value, numbers.Real | str) else str(value)
            for name, value in settings.items()
            if value is not None
        }
        # With its own id, or runs with equal settings would be shown as one.
        self._write(0, hparams_pb(plain, trial_id=str(self._log_dir)))

    def write_logs(self, epoch: int, logs: dict[str, Any]) -> None:
        shown = [name for name in logs if _group(name) and np.ndim(logs[name]) == 0]
        self._write(epoch, *(scalar_pb(f"{_group(n)}/{n}", float(logs[n])) for n in shown))

    def write_codes(self, epoch: int, gallery: Encoded, ones: np.ndarray) -> None:
        """`ones` is each bit's share of ones."""
        self._write(
            epoch,
            scalar_pb("bits/balance", 1 - np.abs(2 * ones - 1).mean()),
            scalar_pb("bits/distinct_codes", len(np.unique(gallery.code, axis=0))),
            histogram_pb("bits/share_of_ones", ones),
        )

    def write_results(
        self, epoch: int, ranking: Ranking, queries: Encoded, gallery: Encoded
    ) -> None:
        if has_pictures(queries.photos) and has_pictures(gallery.photos):
            scored = np.flatnonzero(ranking.scored)
            shown = scored[:: max(len(scored) // _QUERIES_SHOWN, 1)][:_QUERIES_SHOWN].tolist()
            grid = result_grid(ranking, queries.photos, gallery.photos, shown)
            grid.save(png := io.BytesIO(), "PNG")
            image = [b"%d" % grid.width, b"%d" % grid.height, png.getvalue()]
            about = create_summary_metadata("results", "")
            value = Summary.Value(tag="results", metadata=about, tensor=make_tensor_proto(image))
            self._write(epoch, Summary(value=[value]))

    def close(self) -> None:
        self._writer.close()

    def _write(self, epoch: int, *summaries: Summary) -> None:
        for summary in summaries:
            self._writer.add_event(Event(wall_time=time.time(), step=epoch, summary=summary))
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


# Writes codes for TensorBoard's Projector.


def write_projector(log_dir: Path, gallery: Encoded, bits: int) -> None:
    photos, folder = gallery.photos, log_dir / "projector"
    rows = np.unique(np.linspace(0, len(photos) - 1, _POINTS).astype(int))
    folder.mkdir(parents=True, exist_ok=True)
    signs = 2 * np.unpackbits(gallery.code[rows], axis=1, count=bits).astype(int) - 1
    np.savetxt(folder / "codes.tsv", signs, "%d", "\t")
    cells = [("labels", "id")]
    cells += [(", ".join(photos.labels_of(row)) or "(none)", photos.ids[row]) for row in rows]
    lines = ("\t".join(" ".join(cell.split()) for cell in line) for line in cells)
    (folder / "metadata.tsv").write_text("\n".join(lines) + "\n", "utf-8", "replace")
    config = projector.ProjectorConfig()
    codes = config.embeddings.add(tensor_name="gallery codes")
    codes.tensor_path, codes.metadata_path = "projector/codes.tsv", "projector/metadata.tsv"
    if has_pictures(photos):
        _sprite([photos.paths[row] for row in rows]).save(folder / "sprite.jpg", quality=85)
        codes.sprite.image_path = "projector/sprite.jpg"
        codes.sprite.single_image_dim.extend([_TILE, _TILE])
    projector.visualize_embeddings(str(log_dir), config)


def _sprite(paths: list[str]) -> Image.Image:
    side = math.ceil(math.sqrt(len(paths)))
    sprite = Image.new("RGB", (side * _TILE, side * _TILE), "white")
    for at, path in enumerate(paths):
        sprite.paste(tile(path, _TILE), (at % side * _TILE, at // side * _TILE))
    return sprite
