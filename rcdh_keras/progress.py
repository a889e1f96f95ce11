"""Progress on standard error: a bar in a terminal, and elsewhere a line now and then."""

import contextlib
import contextvars
import functools
import sys
import time
from collections.abc import Callable, Iterator

from rich import progress
from rich.console import Console

_SECONDS_BETWEEN_LINES = 30
_INSIDE_ANOTHER = contextvars.ContextVar("inside another", default=False)


def announce(work: str) -> None:
    """Say that something begins which may take long."""
    print(work, file=sys.stderr, flush=True)


@contextlib.contextmanager
def progress_bar(description: str, total: int) -> Iterator[Callable[[int], None]]:
    """Yield a function that advances the bar by a count."""
    if _INSIDE_ANOTHER.get():
        yield lambda count: None
        return
    console = Console(stderr=True)
    if not console.is_terminal:  # Before rich 14, a disabled bar still prints a line.
        yield _Lines(description, total)
        return
    with progress.Progress(
        progress.TextColumn(description),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeRemainingColumn(),
        console=console,
        transient=True,
        redirect_stdout=False,
    ) as bar:
        yield functools.partial(bar.advance, bar.add_task(description, total=total))


@contextlib.contextmanager
def only_bar(description: str, total: int) -> Iterator[Callable[[int], None]]:
    """A `progress_bar` for work in parts, whose own bars stay hidden."""
    with progress_bar(description, total) as advance:
        token = _INSIDE_ANOTHER.set(True)
        try:
            yield advance
        finally:
            _INSIDE_ANOTHER.reset(token)


class _Lines:
    def __init__(self, description: str, total: int) -> None:
        self._description, self._total, self._done = description, total, 0
        self._began = self._said = time.monotonic()

    def __call__(self, count: int) -> None:
        self._done, now = self._done + count, time.monotonic()
        if now - self._said >= _SECONDS_BETWEEN_LINES and 0 < self._done < self._total:
            self._said, left = now, (now - self._began) * (self._total / self._done - 1)
            announce(
                f"{self._description}: {self._done:,} of {self._total:,}, "
                f"about {max(left / 60, 1):,.0f} min left"
            )
