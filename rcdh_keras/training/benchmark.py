"""Trains a grid of methods, code lengths and seeds on one split, and makes tables of the scores."""

import dataclasses
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from rcdh_keras import storage
from rcdh_keras.errors import InputError, require_choice
from rcdh_keras.models import methods
from rcdh_keras.training.run_folder import RunBusyError
from rcdh_keras.training.settings import TrainSettings
from rcdh_keras.training.split import Split
from rcdh_keras.training.tables import tables_of

# How the paper prepares each of its data sets.
PROTOCOLS: dict[str, dict[str, Any]] = {
    "mirflickr": {"queries": 2000},
    "iaprtc12": {"queries": 5000, "top_labels": 22, "drop_unlabelled": True},
    "nuswide": {"queries": 5000, "drop_unlabelled": True},
}
_SWEPT = ("classification_weight", "clustering_weight", "quantization_weight")
# A table's rows, each a method with any settings after a colon, and its code lengths.
TABLES: dict[str, tuple[list[str], tuple[int, ...]]] = {
    "main": (["c-rcdh", "listwise", "listwise-dual", "label-first"], (16, 32, 48, 64, 128)),
    "ablation": ([name for name in methods.METHODS if "rcdh" in name], (16, 64)),
    "baselines": ([*methods.DEEP_BASELINES, *methods.CLOSED_FORMS], (16, 64)),
    "sweep": (
        ["c-rcdh"]
        + [
            f"c-rcdh:{name}={methods.METHODS['c-rcdh'][name] * by:g}"
            for name in _SWEPT
            for by in (0.01, 0.1, 10)
        ],
        (16, 32, 48, 64),
    ),
}


class Cell(NamedTuple):
    row: str
    bits: int
    seed: int

    def folder(self, out: Path) -> Path:
        return out / self.row.replace(":", ",") / f"{self.bits}-bits-seed-{self.seed}"

    def settings(self, shared: TrainSettings) -> TrainSettings:
        method, _, listed = self.row.partition(":")
        own = methods.settings_of(method)  # A table may hold methods with different settings.
        overrides = {name: value for name, value in shared.overrides.items() if name in own}
        overrides |= dict(map(methods.parse_setting, filter(None, listed.split(","))))
        return dataclasses.replace(
            shared,
            method=methods.method_name(method),
            bits=self.bits,
            seed=self.seed,
            overrides=overrides,
        )


def plan(
    tables: Sequence[str], rows: Sequence[str], lengths: Sequence[int], seeds: int
) -> list[Cell]:
    """The cells of `tables`, and of the further `rows`; `lengths` replaces the tables' own."""
    for table in tables:
        require_choice("--table", table, TABLES)
    grids = [TABLES[table] for table in tables or ([] if rows else ["main"])] + [
        (list(rows), (64,))
    ]
    cells = (
        Cell(row, bits, seed)
        for seed in range(seeds)
        for names, usual in grids
        for row in names
        for bits in lengths or usual
    )
    return list(dict.fromkeys(cells))


def run_benchmark(split: Split, out: Path, cells: Sequence[Cell], shared: TrainSettings) -> str:
    """Train the cells that are not finished, and write `tables.md` of all runs in `out`.

    Several processes may share `out`: each passes over the cells that another is training.
    """
    from rcdh_keras.training.run import train

    if not len(split.queries):
        raise InputError("A benchmark needs queries. Give --queries.")
    planned = [cell.settings(shared) for cell in cells]  # A mistake shows before the first run.
    for number, (cell, settings) in enumerate(zip(cells, planned, strict=True), 1):
        print(f"Run {number} of {len(cells)}: {cell.folder(out)}", file=sys.stderr)
        try:
            train(split, cell.folder(out), settings, resume=True)
        except RunBusyError:
            continue
        storage.write_text(out / "tables.md", tables_of(out))
    return tables_of(out)
