"""Progress on standard error: a bar in a terminal, and elsewhere a line now and then."""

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

    bar = progress.Progress(
        progress.TextColumn(description),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TextColumn("{task.fields[speed]}"),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
        speed_estimate_period=_SECONDS_OF_A_RATE,  # Workers come and go.
        get_time=time.monotonic,
    )
    bar.advance(bar.add_task(description, total=total, speed=""), 0)
    (task,), said = bar.tasks, time.monotonic()

    def advance(count: int) -> None:
        nonlocal said
        bar.advance(task.id, count)
        is_due = time.monotonic() - said >= _SECONDS_BETWEEN_LINES
        if (bar.console.is_terminal or is_due) and not task.finished and (rate := task.speed):
            speed = _in_words(rate, unit, (total - task.completed) / rate)
            bar.update(task.id, speed=speed)
            if not bar.console.is_terminal:
                said = time.monotonic()
                announce(f"{description}: {task.completed:,} of {total:,}, {speed}")

    with bar if bar.console.is_terminal else contextlib.nullcontext():
        yield advance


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


def _in_words(rate: float, unit: str, seconds_left: float) -> str:
    size, name = next(one for one in _UNITS if seconds_left >= 2 * one[0] or one[0] == 1)
    return f"{rate:,.{rate < 10:d}f} {unit} a second, {seconds_left / size:,.0f} {name} left"
