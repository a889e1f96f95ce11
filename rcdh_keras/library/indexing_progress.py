"""Lets other processes see how far the indexing of a library has come."""

import contextlib
import json
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from rcdh_keras import storage

_FILE, _FEWEST_PHOTOS, _SECONDS_OF_SILENCE = "progress.json", 64, 300


@contextlib.contextmanager
def published(home: Path | None, total: int) -> Iterator[Callable[[int], None]]:
    """Yields a function that adds a count. Work that is cut off leaves its last word behind."""
    done = 0

    def write(is_stopped: bool = False) -> None:
        if home and total > _FEWEST_PHOTOS:
            facts = {"done": done, "total": total, "time": 0 if is_stopped else time.time()}
            with contextlib.suppress(OSError):
                storage.write_text(home / _FILE, json.dumps(facts))

    def advance(count: int) -> None:
        nonlocal done
        done += count
        write()

    write()
    try:
        yield advance
    except BaseException:
        write(is_stopped=True)
        raise
    if home and (total > _FEWEST_PHOTOS or (last := read(home)) is None or last["stopped"]):
        storage.discard(home / _FILE)


def read(home: Path | None) -> dict[str, Any] | None:
    """`done`, `total`, and whether it has `stopped` short; None if there is no such work."""
    try:
        facts = json.loads((home / _FILE).read_bytes()) if home else None
        return facts and {
            "done": int(facts["done"]),
            "total": int(facts["total"]),
            "stopped": time.time() - facts["time"] > _SECONDS_OF_SILENCE,
        }
    except (OSError, ValueError, KeyError, TypeError):
        return None
