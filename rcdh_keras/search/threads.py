"""The thread pool that the scan and the metrics share. Numba's own is not safe for two callers."""

import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from rcdh_keras import cores

CORES = cores.count()


def run_all(work: Callable[[Any], None], jobs: Sequence[Any], threads: int = CORES) -> None:
    """Do `work(job)` for each job. The caller works too, so it never waits for a busy pool."""
    pending = iter(jobs)

    def drain() -> None:
        for job in pending:
            work(job)

    helpers = [_pool(os.getpid()).submit(drain) for _ in range(min(threads, len(jobs)) - 1)]
    drain()
    for helper in helpers:
        if not helper.cancel():
            helper.result()


@functools.cache
def _pool(_process: int) -> ThreadPoolExecutor:
    """One pool a process, since threads do not survive a fork."""
    return ThreadPoolExecutor(max(CORES - 1, 1), "rcdh-scan")
