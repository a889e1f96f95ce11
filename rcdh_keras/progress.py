"""Progress on standard error: a bar in a terminal, and elsewhere a line now and then."""

import collections
import contextlib
import contextvars
import sys
import time
from collections.abc import Callable, Iterator

_SECONDS_BETWEEN_LINES, _SECONDS_OF_A_RATE = 30, 60
_UNITS = ((86_400, "days"), (3600, "h"), (60, "min"), (1, "s"))
_INSIDE_ANOTHER = contextvars.ContextVar("inside another", default=False)


def announce(work: str) -> None:
    """Say that something begins which may take long."""
    print(work, file=sys.stderr, flush=True)


@contextlib.contextmanager
def progress_bar(
    description: str, total: int, unit: str = "photos"
) -> Iterator[Callable[[int], None]]:
    """Yield a function that advances the bar by a count."""
    if _INSIDE_ANOTHER.get():
        yield lambda count: None
        return
    from rich import progress  # Most commands show no bar, and start sooner without it.
    from rich.console import Console

    console, speed = Console(stderr=True), _Speed(total, unit)
    if not console.is_terminal:  # Before rich 14, a disabled bar still prints a line.
        yield _Lines(description, speed)
        return
    with progress.Progress(
        progress.TextColumn(description),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TextColumn("{task.fields[speed]}"),
        console=console,
        transient=True,
        redirect_stdout=False,
    ) as bar:
        task = bar.add_task(description, total=total, speed="")
        yield lambda count: bar.update(task, advance=count, speed=speed.after(count))


@contextlib.contextmanager
def only_bar(description: str, total: int) -> Iterator[Callable[[int], None]]:
    """A `progress_bar` for work in parts, whose own bars stay hidden."""
    with progress_bar(description, total) as advance, without_bars():
        yield advance


@contextlib.contextmanager
def without_bars() -> Iterator[None]:
    token = _INSIDE_ANOTHER.set(True)
    try:
        yield
    finally:
        _INSIDE_ANOTHER.reset(token)


class _Speed:
    """Over the last minute, since workers come and go."""

    def __init__(self, total: int, unit: str) -> None:
        self.total, self.done, self._unit = total, 0, unit
        self._marks = collections.deque([(time.monotonic(), 0)])

    def after(self, count: int) -> str:
        """The rate and the time left, in words."""
        self.done, now = self.done + count, time.monotonic()
        self._marks.append((now, self.done))
        while now - self._marks[1][0] > _SECONDS_OF_A_RATE:
            self._marks.popleft()
        since, then = self._marks[0]
        if not (rate := (self.done - then) / (now - since + 1e-6)):
            return ""
        left = (self.total - self.done) / rate
        size, name = next(one for one in _UNITS if left >= 2 * one[0] or one[0] == 1)
        return f"{rate:,.{rate < 10:d}f} {self._unit} a second, {left / size:,.0f} {name} left"


class _Lines:
    def __init__(self, description: str, speed: _Speed) -> None:
        self._description, self._speed, self._said = description, speed, time.monotonic()

    def __call__(self, count: int) -> None:
        speed, now = self._speed, time.monotonic()
        words = speed.after(count)
        if now - self._said >= _SECONDS_BETWEEN_LINES and words and speed.done < speed.total:
            self._said = now
            announce(f"{self._description}: {speed.done:,} of {speed.total:,}, {words}")
