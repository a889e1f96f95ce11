"""How many threads this process may keep busy."""

import functools
import os
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import loky  # joblib's own count, without its import of NumPy, whose threads would start.

Item = TypeVar("Item")
Result = TypeVar("Result")
_SETTING = "RCDH_THREADS"
_OTHER_POOLS = ("TF_NUM_INTRAOP_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS")


@functools.cache
def count() -> int:
    """`RCDH_THREADS`; or else the cores that it may run on, within its container's quota."""
    given = os.environ.get(_SETTING, "").strip()
    if given.isdecimal() and int(given):
        return int(given)
    usual = loky.cpu_count()
    if given:
        warnings.warn(
            f"{_SETTING} must be a whole number of at least 1, not {given!r}. Using {usual}.",
            stacklevel=2,
        )
    return usual


def tell_other_libraries() -> None:
    """They know no quota. It reaches those that have not started their threads yet."""
    if count() != os.cpu_count():
        for name in _OTHER_POOLS:
            os.environ.setdefault(name, str(count()))


def settings_for(threads: int) -> dict[str, str]:
    """The environment of a process that is to use so many."""
    return dict.fromkeys((_SETTING, *_OTHER_POOLS), str(threads))


def limit_to(threads: int) -> None:
    """For a process that shares its machine, unless its owner has set a number."""
    if not os.environ.get(_SETTING) and threads < count():
        os.environ.update(settings_for(threads))
    count.cache_clear()


def on_all(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """`map`, on one thread a core."""
    return list(_threads(os.getpid(), count()).map(function, items))


@functools.cache
def _threads(_process: int, threads: int) -> ThreadPoolExecutor:
    """A fork has none of its parent's."""
    return ThreadPoolExecutor(threads, "rcdh-cores")
