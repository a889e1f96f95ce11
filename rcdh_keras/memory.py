"""Python's and the C library's habits with memory, where they cost too much."""

import contextlib
import ctypes
import gc
import platform
from collections.abc import Iterator


def release_memory() -> None:
    """Traced graphs hold their weights in cycles, and glibc keeps blocks that were freed."""
    gc.collect()
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)


@contextlib.contextmanager
def seldom_collecting(objects: int) -> Iterator[None]:
    """For so many objects without cycles, which Python would search again and again."""
    first, *others = usual = gc.get_threshold()
    gc.set_threshold(first and max(first, objects), *others)
    try:
        yield
    finally:
        gc.set_threshold(*usual)
