"""Trains a grid of methods, code lengths and seeds on one split, and makes tables of the scores."""

import importlib.util
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

import filelock

from rcdh_keras import storage
from rcdh_keras.errors import InputError, some
from rcdh_keras.experiments import baselines
from rcdh_keras.experiments.cells import LENGTHS, Cell, is_baseline, rows_of
from rcdh_keras.experiments.tables import tables_of
from rcdh_keras.outputs import Outputs
from rcdh_keras.training.run_folder import RunBusyError
from rcdh_keras.training.settings import TrainSettings
from rcdh_keras.training.split import Split


def plan(
    tables: Sequence[str], rows: Sequence[str], lengths: Sequence[int], seeds: int
) -> list[Cell]:
    """The cells of `tables`, and of the further `rows`; `lengths` replaces the tables' own."""
    grids = [_table(table) for table in tables or ([] if rows else ["main"])]
    cells = (
        Cell(row, bits, seed)
        for seed in range(seeds)
        for names, usual in [*grids, (list(rows), (64,))]
        for row in names
        for bits in lengths or usual
    )
    return list(dict.fromkeys(cells))


def _table(name: str) -> tuple[list[str], tuple[int, ...]]:
    rows = rows_of(name)
    for row in list(filter(is_baseline, rows)):
        if (package := baselines.find(row).requires) and not importlib.util.find_spec(package):
            warnings.warn(f'Left out {row}, which needs: pip install ".[baselines]"', stacklevel=3)
            rows.remove(row)
    return rows, LENGTHS[name]


def _warn_of_unread(cells: Sequence[Cell], shared: TrainSettings) -> None:
    reads = [(cell.row, cell.reads(shared)) for cell in cells]
    for name in shared.overrides:
        if rows := dict.fromkeys(row for row, read in reads if name not in read):
            warnings.warn(
                f"`{name}` has no effect on the rows whose method does not read it: {some(rows)}.",
                stacklevel=3,
            )


def run_benchmark(
    split: Split,
    out: Path,
    cells: Sequence[Cell],
    shared: TrainSettings,
    protocol: str | None = None,
    overwrite: bool = False,
) -> str:
    """Train the cells that are not finished, and write `tables.md` and plots of all runs in `out`.

    Several processes may share `out`: each passes over the cells that another is training.

    Args:
        protocol: The one that `split` follows. The tables then have its metrics and figures.
        overwrite: Also replace tables and plots that somebody has changed.
    """
    from rcdh_keras.experiments.baseline_run import run_baseline
    from rcdh_keras.experiments.plots import draw_plots
    from rcdh_keras.training.run import train

    if not len(split.queries):
        raise InputError("A benchmark needs queries. Give --queries.")
    # A mistake shows before the first run.
    planned = [(cell.folder(out), cell.baseline(), cell.settings(shared)) for cell in cells]
    _warn_of_unread(cells, shared)
    outputs, page = Outputs("benchmark", overwrite), out / "tables.md"
    out.mkdir(parents=True, exist_ok=True)
    one_at_a_time = filelock.FileLock(out / ".tables.lock")
    with one_at_a_time:
        outputs.require_replaceable([page])
    for number, (folder, baseline, settings) in enumerate(planned, 1):
        print(f"Run {number} of {len(cells)}: {folder}", file=sys.stderr)
        try:
            if baseline:
                run_baseline(split, folder, baseline, settings)
            else:
                train(split, folder, settings, resume=True)
        except RunBusyError:
            continue
        with one_at_a_time, outputs.writing(page):
            storage.write_text(page, tables_of(out, protocol))
    with one_at_a_time, outputs.writing(page):
        tables, drawn = tables_of(out, protocol), draw_plots(out, outputs)
        pictures = [f"\n### {title}\n\n![{title}]({name})\n" for name, title in drawn.items()]
        storage.write_text(page, "".join([tables, *pictures]))
    return tables
