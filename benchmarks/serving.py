"""Starts a real `rcdh serve` on a free loopback port."""

import contextlib
import re
import subprocess
import sys
from collections.abc import Iterator

import psutil


@contextlib.contextmanager
def serving(
    *arguments: object, printed: list[str] | None = None
) -> Iterator[tuple[str, psutil.Process]]:
    """Yields its bare address. `printed` gets the first line, which has any token."""
    command = [sys.executable, "-m", "rcdh_keras", "serve", "--port", "0", *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            first = process.stdout.readline()
            if printed is not None:
                printed.append(first)
            yield re.findall(r"http://127\.0\.0\.1:\d+", first)[0], psutil.Process(process.pid)
        finally:
            process.terminate()
