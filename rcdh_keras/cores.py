"""How many threads this process may keep busy."""

import contextlib
import functools
import math
import os
import warnings
from collections.abc import Iterator
from pathlib import Path

_SETTING = "RCDH_THREADS"
_OTHER_POOLS = ("TF_NUM_INTRAOP_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS")
_GROUPS, _OWN_GROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


@functools.cache
def count() -> int:
    """`RCDH_THREADS`; or else the cores that it may run on, within its container's quota."""
    given = os.environ.get(_SETTING, "").strip()
    if given.isdecimal() and int(given):
        return int(given)
    usual = min([_visible(), *_quotas()])
    if given:
        warnings.warn(
            f"{_SETTING} must be a whole number of at least 1, not {given!r}. Using {usual}.",
            stacklevel=2,
        )
    return usual


def tell_other_libraries() -> None:
    """They know no quota. It reaches those that have not started their threads yet."""
    if count() != _visible():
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


def _visible() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _quotas() -> Iterator[int]:
    """Of its control group and of each above that, in whole cores."""
    lines = []
    with contextlib.suppress(OSError):
        lines = _OWN_GROUPS.read_text(errors="replace").splitlines()
    for _, controllers, path in (line.split(":", 2) for line in lines if line.count(":") > 1):
        if not controllers:  # Version 2.
            top, names = _GROUPS, ["cpu.max"]
        elif "cpu" in controllers.split(","):
            top, names = _GROUPS / controllers, ["cpu.cfs_quota_us", "cpu.cfs_period_us"]
        else:
            continue
        # A container may see its own group at the top, and yet the host's path for it.
        for group in (own := Path(path.lstrip("/")), *own.parents):
            with contextlib.suppress(OSError, ValueError):
                text = " ".join((top / group / name).read_text() for name in names)
                quota, period = map(int, text.split())
                if quota > 0:
                    yield math.ceil(quota / period)
