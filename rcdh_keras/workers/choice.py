"""`rk.use_workers`, and the executor that follows from it."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

from rcdh_keras.errors import import_extra, require_integer
from rcdh_keras.workers.executor import Executor, ThisProcess

if TYPE_CHECKING:
    import distributed

FILES_TRIED = 8
_LINK: contextvars.ContextVar[Callable[[], Any] | None] = contextvars.ContextVar(
    "link", default=None
)


@contextlib.contextmanager
def use_workers(workers: "distributed.Client | str | int | None") -> Iterator[None]:
    """In the block, Dask workers read and encode the photos, and this process writes the results.

    That holds for `Library.add` and `update`, for `Encoder.encode` and `suggest_tags`, and for the
    features that training caches. Vectors are still encoded here. It needs the extra `dask`.

    Args:
        workers: A Dask client, a scheduler's address, or a number of processes to start on this
            machine. A script that starts some needs `if __name__ == "__main__":`. None changes
            nothing.

    Examples:
        ```python
        with rk.use_workers(4):
            codes = rk.open_encoder("savedmodels/photos").encode(photos)
        ```
    """
    if workers is None:
        yield
        return
    clusters = import_extra("rcdh_keras.workers.link", "dask")
    from rcdh_keras.workers.link import Link

    with contextlib.ExitStack() as stack:
        if isinstance(workers, int):
            import_extra("cryptography", "dask")
            start = clusters.on_this_machine(require_integer("workers", workers, 1))
            link = functools.cache(lambda: Link(stack.enter_context(start)))
        else:
            made = Link(
                stack.enter_context(clusters.at(workers)) if isinstance(workers, str) else workers
            )
            link = functools.cache(lambda: made)
        stack.callback(_LINK.reset, _LINK.set(link))
        yield


@contextlib.contextmanager
def without_workers() -> Iterator[None]:
    token = _LINK.set(None)
    try:
        yield
    finally:
        _LINK.reset(token)


def has_workers() -> bool:
    return _LINK.get() is not None


def executor(tool: Any, files: Sequence[str]) -> Executor:
    """`files` are a few of those that it will read, spread over all."""
    if (link := _LINK.get()) is None:
        return ThisProcess(tool)
    from rcdh_keras.workers.dispatch import Cluster

    return Cluster(link, tool, files)
