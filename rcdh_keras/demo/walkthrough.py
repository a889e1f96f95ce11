"""Trains, exports, indexes and searches, as a user's own commands would."""

import dataclasses
import shutil
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import rcdh_keras as rk
from rcdh_keras.data import Collection
from rcdh_keras.demo.emoji import write_emoji
from rcdh_keras.encoding.runtimes import live_model
from rcdh_keras.encoding.saved import load_model
from rcdh_keras.evaluation.encoded import rank
from rcdh_keras.evaluation.reports import grid
from rcdh_keras.evaluation.scoring import score
from rcdh_keras.library.query.lookup import results_for
from rcdh_keras.memory import release_memory
from rcdh_keras.progress import announce
from rcdh_keras.search.in_folder.index_folder import holds_an_index
from rcdh_keras.training.resolving import with_usual_backbone
from rcdh_keras.training.run import train
from rcdh_keras.training.settings import TrainSettings
from rcdh_keras.training.split import Split

# Each method's folder and settings. The second finds its features among those of the first.
_RUNS = {
    "label-first": ("run", {"stages": 4, "epochs": 14, "code_steps": 1000}),
    "c-rcdh": ("run-c-rcdh", {"stages": 4, "epochs": 20}),
}
_SIZE = 84  # The pictures have 72 pixels a side.
_WORDS = ("food & drink", "animals & nature")


class Demo(NamedTuple):
    untrained: dict[str, Any]  # The same pretrained backbone under a random head.
    trained: dict[str, Any]  # C-RCDH.
    query: Path
    results: list[dict[str, Any]]
    label_first: dict[str, Any]
    word: str
    word_results: list[dict[str, Any]]


def run_demo(out: Path) -> Demo:
    photos = write_emoji(out)
    split, metrics = Split.of(photos), {}
    usual = with_usual_backbone(TrainSettings(image_size=_SIZE), (), None)
    for method, (folder, overrides) in _RUNS.items():
        announce(
            f"Training {method} on {len(split.train):,} emoji with {photos.num_labels} labels."
        )
        settings = dataclasses.replace(usual, method=method, overrides=overrides)
        metrics[method] = train(split, out / folder, settings, overwrite=True)
        release_memory()
    model = load_model(out / "run")
    fresh = live_model.of_model(
        rk.HashingModel(model.backbone, model.bits, model.num_labels, stages=4)
    )
    untrained = rank(fresh.encode(split.queries), fresh.encode(split.gallery)).scores()

    announce("Exporting and indexing.")
    encoder = rk.open_encoder(rk.export(model, out / "savedmodels" / "emoji"))
    if holds_an_index(out / "index"):
        shutil.rmtree(out / "index")  # An earlier demo's, of another encoder.
    (library := rk.Library(out / "index", encoder)).add(split.gallery)

    held_out, shown = encoder.encode(split.queries), _varied_rows(split.queries, 4)
    ranking = score(
        encoder, held_out, live_model.of_model(model).encode(split.gallery), tags="all", look=0
    ).ranking
    lines = [grid.photo_line(ranking, split.queries, split.gallery, row) for row in shown]
    untagged = rk.HammingIndex(model.bits)
    untagged.add(held_out.code, held_out.photos.ids)
    by_word = [results_for(untagged, encoder.encode_words([word]), grid.RESULTS) for word in _WORDS]
    lines += [_word_line(*search, split.queries) for search in zip(_WORDS, by_word, strict=True)]
    grid.grid(lines).save(out / "results.png")
    query = out / split.queries.ids[shown[1]]
    results = library.search(query, k=5)
    return Demo(
        untrained,
        metrics["c-rcdh"],
        query,
        results,
        metrics["label-first"],
        _WORDS[0],
        by_word[0][:5],
    )


def _word_line(word: str, results: list[dict[str, Any]], photos: Collection) -> list[grid.Tile]:
    found = photos.subset([photos.ids.index(result["id"]) for result in results])
    hits = found.labels[:, photos.label_names.index(word)]
    return grid.word_line(word, found.paths, hits.tolist())


def _varied_rows(queries: Collection, count: int) -> list[int]:
    """The queries with most labels that share none with each other, whatever their results."""
    rows: list[int] = []
    for row in np.argsort(-queries.labels.sum(axis=1, dtype=int), kind="stable").tolist():
        if not (queries.labels[rows] & queries.labels[row]).any():
            rows.append(row)
    return rows[:count]
