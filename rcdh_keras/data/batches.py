"""Runs a function over photo files in batches, skipping the photos that fail."""

import collections
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from rcdh_keras.data.decoding.photo_files import (
    blank_cause,
    prepare,
    read_photo,
    report_blank,
    report_skipped,
)
from rcdh_keras.errors import PhotoError
from rcdh_keras.progress import progress_bar
from rcdh_keras.workers import choice
from rcdh_keras.workers.executor import KILLED, BatchSizer, TaskItem

Arrays = dict[str, np.ndarray]
_PHOTOS_A_BATCH = 32
# Two batches run at a time, so that one is read and decoded while the other is in the network.
_BATCHES_AT_ONCE = 2


class Batch(NamedTuple):
    rows: list[int]  # The positions of the photos that `outputs` has a row for.
    outputs: Arrays
    problems: dict[str, str]  # Path -> cause, for the others.


PhotoFunction = Callable[[list[bytes]], Arrays]


def share_photos(
    function: PhotoFunction, paths: Sequence[str], description: str
) -> Iterator[Batch]:
    """`map_photos`, on workers if there are any. `function` must then be fit to travel."""
    if not choice.has_workers():
        yield from map_photos(function, paths, description)
        return

    def ask(row: int) -> TaskItem:
        return (os.path.abspath(paths[row]),)

    rows = range(len(paths))
    files = [ask(row)[0] for row in rows[:: len(rows) // choice.FILES_TRIED + 1]]
    with progress_bar(description, len(paths)) as advance:
        for own, batch in choice.executor(function, files).map(
            _on_a_worker, rows, ask, BatchSizer()
        ):
            advance(len(own))
            if batch is None:
                yield Batch([], {}, {paths[own[0]]: KILLED})
                continue
            causes = {paths[row]: batch.problems.get(ask(row)[0]) for row in own if batch.problems}
            problems = {path: cause for path, cause in causes.items() if cause}
            yield Batch([own[at] for at in batch.rows], batch.outputs, problems)


def _on_a_worker(function: PhotoFunction, asks: list[TaskItem]) -> Batch:
    return as_one(map_photos(function, [path for (path,) in asks], ""))


def map_photos(function: PhotoFunction, paths: Sequence[str], description: str) -> Iterator[Batch]:
    """`function` of the prepared files, in order. It raises `PhotoError` if one is unusable."""
    running: collections.deque[Future[Batch]] = collections.deque()
    starts = range(0, len(paths), _PHOTOS_A_BATCH)
    blank: dict[str, str] = {}
    with (
        ThreadPoolExecutor(_BATCHES_AT_ONCE) as pool,
        progress_bar(description, len(paths)) as advance,
    ):
        for start in starts:
            rows = range(start, min(start + _PHOTOS_A_BATCH, len(paths)))
            running.append(pool.submit(_batch, function, paths, rows, blank))
            while len(running) > _BATCHES_AT_ONCE or (running and start == starts[-1]):
                batch = running.popleft().result()
                advance(len(batch.rows) + len(batch.problems))
                yield batch
    report_blank(blank)


def gathered(batches: Iterable[Batch]) -> Batch:
    """All of `batches` as one. A warning names the photos that failed."""
    batch = as_one(batches)
    report_skipped(batch.problems, len(batch.rows) + len(batch.problems))
    return batch


def as_one(batches: Iterable[Batch]) -> Batch:
    parts = list(batches)
    rows = [row for part in parts for row in part.rows]
    problems = {path: cause for part in parts for path, cause in part.problems.items()}
    return Batch(rows, joined([part.outputs for part in parts]), problems)


def joined(parts: Sequence[Arrays]) -> Arrays:
    parts = [part for part in parts if part]
    names = parts[0] if parts else ()
    return {name: _stacked([part[name] for part in parts]) for name in names}


def _stacked(arrays: list[Any]) -> Any:
    return sparse.vstack(arrays, "csr") if sparse.issparse(arrays[0]) else np.concatenate(arrays)


def _batch(
    function: PhotoFunction, paths: Sequence[str], rows: range, blank: dict[str, str]
) -> Batch:
    files, problems = {}, {}
    for row in rows:
        try:
            files[row] = prepare(data := read_photo(paths[row]))
            if cause := blank_cause(data):
                blank[paths[row]] = cause
        except PhotoError as error:
            problems[paths[row]] = str(error)
    try:
        return Batch(list(files), function(list(files.values())) if files else {}, problems)
    except PhotoError:
        outputs = {}
        for row, file in files.items():  # One photo fails a whole batch; find which.
            try:
                outputs[row] = function([file])
            except PhotoError as error:
                problems[paths[row]] = str(error)
        return Batch(list(outputs), joined(list(outputs.values())), problems)
