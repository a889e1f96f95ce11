"""What runs on a worker. It imports little, so that its threads can be limited first."""

import collections
import functools
import os
import pickle
import sys
import threading
import time
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import xxhash

from rcdh_keras import cores
from rcdh_keras._version import __version__
from rcdh_keras.errors import InputError
from rcdh_keras.progress import without_bars
from rcdh_keras.quiet import silence_tensorflow
from rcdh_keras.workers.executor import Step, TaskItem

_MOST_KEPT, _BYTES_COMPARED = 4, 2**16
_tools: collections.OrderedDict[str, Any] = collections.OrderedDict()
_loaded: collections.OrderedDict[str, Any] = collections.OrderedDict()
_one_at_a_time = threading.Lock()  # A task uses all of a worker's cores by itself.


class NotPreparedError(Exception):
    """The worker was started anew under its old address."""


class Answer(NamedTuple):
    result: bytes  # Pickled, so that only the driver needs its classes.
    seconds: float
    warnings: list[str]
    unreadable: list[str]  # Paths.


@functools.cache
def edition() -> str:
    """Checkouts of one version can differ, so their code counts too."""
    digest, package = xxhash.xxh3_64(), Path(__file__).parents[1]
    for file in sorted(package.rglob("*.py"), key=Path.as_posix):
        digest.update(file.read_bytes().replace(b"\r\n", b"\n"))
    return f"{__version__} ({digest.hexdigest()[:8]})"


def mark_of(path: str) -> str | None:
    """Tells a file from another one at the same path. None if it cannot be read."""
    try:
        with open(path, "rb") as file:
            start = xxhash.xxh3_64_hexdigest(file.read(_BYTES_COMPARED))
            return f"{os.fstat(file.fileno()).st_size} {start}"
    except (OSError, ValueError):
        return None


def prepare(drivers: str, key: str, tool: bytes, marks: dict[str, str], threads: int) -> None:
    """Load a tool, or raise an error that says what this worker lacks.

    Args:
        drivers: The driver's `edition`.
        marks: Of some of the files, by path.
    """
    if drivers != edition():
        raise InputError(f"it has rcdh-keras {edition()}, and the driver has {drivers}")
    for path, mark in marks.items():
        if (own := mark_of(path)) != mark:
            raise InputError(f"it {'has another file at' if own else 'cannot read'} {path}")
    with _one_at_a_time:
        if "rcdh_keras.workers.dispatch" not in sys.modules:  # Or it is a thread of the driver.
            cores.limit_to(threads)
            if os.environ.get("TF_CPP_MIN_LOG_LEVEL") == "3":  # As `rcdh` sets it.
                silence_tensorflow()
        _keep(_tools, key, pickle.loads(tool))


def loaded_once(recipe: bytes) -> Any:
    """For the large part of a tool, which later tools may share."""
    key = xxhash.xxh3_128_hexdigest(recipe)
    return _keep(_loaded, key, _loaded[key] if key in _loaded else pickle.loads(recipe)())


def run(key: str, step: Step[Any], task_items: list[TaskItem]) -> Answer:
    with _one_at_a_time, without_bars(), warnings.catch_warnings(record=True) as caught:
        if key not in _tools:
            raise NotPreparedError
        warnings.simplefilter("always", UserWarning)
        began = time.monotonic()
        result = pickle.dumps(step(_keep(_tools, key, _tools[key]), task_items))
        unreadable = [describe[0] for describe in task_items if not is_readable(describe[0])]
        said = [str(one.message) for one in caught if one.category is UserWarning]
        return Answer(result, time.monotonic() - began, said, unreadable)


def is_readable(path: str) -> bool:
    return "\0" not in path and os.access(path, os.R_OK)


def _keep(kept: collections.OrderedDict[str, Any], key: str, value: Any) -> Any:
    kept[key] = value
    kept.move_to_end(key)
    while len(kept) > _MOST_KEPT:
        kept.popitem(last=False)
    return value
