"""Trains, exports, indexes and searches, as a user's own commands would."""

import sys
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import rcdh_keras as rk
from rcdh_keras.data import Collection
from rcdh_keras.demo.emoji import write_emoji
from rcdh_keras.errors import InputError
from rcdh_keras.evaluation.encoded import rank
from rcdh_keras.evaluation.grid import result_grid
from rcdh_keras.models.encoding import ModelEncoder
from rcdh_keras.serving.indexing import update_index
from rcdh_keras.serving.lookup import results_for
from rcdh_keras.training.run import train
from rcdh_keras.training.run_folder import load_model
from rcdh_keras.training.settings import TrainSettings
from rcdh_keras.training.split import Split

_SETTINGS = TrainSettings(image_size=128, overrides={"epochs": 25})
_MARKER = ".rcdh-demo"


class Demo(NamedTuple):
    untrained: dict[str, Any]  # The same pretrained backbone under a random head.
    trained: dict[str, Any]
    query: Path
    results: list[dict[str, Any]]


def run_demo(out: Path) -> Demo:
    if not (out / _MARKER).exists() and (out.is_file() or any(out.glob("*"))):
        raise InputError(f"{out} holds other files. Choose a new or empty --out.")
    out.mkdir(parents=True, exist_ok=True)
    (out / _MARKER).touch()
    photos = write_emoji(out)
    split = Split.of(photos)
    _say(f"Training on {len(split.train):,} emoji with {photos.num_labels} labels.")
    train(split, out / "run", _SETTINGS, overwrite=True)
    model = load_model(out / "run")
    fresh = ModelEncoder(rk.HashingModel(model.backbone, model.bits, model.num_labels))
    untrained = rank(fresh(split.queries), fresh(split.gallery))

    _say("Exporting and indexing.")
    encoder = rk.open_encoder(rk.export(model, out / "savedmodels" / "emoji"))
    rk.HammingIndex(model.bits).save(out / "index")
    index = rk.HammingIndex.open(out / "index")
    update_index(index, encoder, split.gallery)

    trained = rank(encoder.encode(split.queries), ModelEncoder(model)(split.gallery))
    shown = _varied_rows(split.queries, 6)
    result_grid(trained, split.queries, split.gallery, shown).save(out / "results.png")
    query = out / split.queries.ids[shown[1]]
    results = results_for(index, encoder.encode_photo(query), k=5)
    return Demo(untrained.scores(), trained.scores(), query, results)


def _varied_rows(queries: Collection, count: int) -> list[int]:
    """The queries with most labels that share none with each other, whatever their results."""
    rows: list[int] = []
    for row in np.argsort(-queries.labels.sum(axis=1, dtype=int), kind="stable").tolist():
        if not (queries.labels[rows] & queries.labels[row]).any():
            rows.append(row)
    return rows[:count]


def _say(text: str) -> None:
    print(text, file=sys.stderr)
