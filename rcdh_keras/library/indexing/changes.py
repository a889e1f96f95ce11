"""What indexing did, and how far it has come."""

import collections
import contextlib
import dataclasses
import json
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from rcdh_keras import storage

KINDS = ("encoded", "unchanged", "relabelled", "moved", "skipped", "removed")
_MOST_NAMED = 100_000
_FILE, _FEWEST_PHOTOS, _SECONDS_OF_SILENCE = "progress.json", 64, 300


@dataclasses.dataclass(frozen=True)
class Changes:
    """How many photos each thing happened to. A new rating or date counts as `relabelled`.

    Attributes:
        moved: Found under another name or in another folder.
        paths: For each kind but `unchanged`, the photos' files. Of those that were encoded,
            relabelled or moved, it has the first 100,000.
    """

    encoded: int = 0
    unchanged: int = 0
    relabelled: int = 0
    skipped: int = 0
    removed: int = 0
    moved: int = 0
    paths: Mapping[str, list[str]] = dataclasses.field(default_factory=dict, compare=False)

    def counts(self) -> dict[str, int]:
        """All six, by name."""
        return {kind: getattr(self, kind) for kind in KINDS}


class Tally:
    """Of one run, which may go through several sources."""

    def __init__(self) -> None:
        self.paths: dict[str, list[str]] = collections.defaultdict(list)
        self.unchanged = 0
        self.unnamed: collections.Counter[str] = collections.Counter()
        self.displaced: set[int] = set()  # Places whose path another picture has taken.

    def add(self, kind: str, paths: list[str]) -> None:
        room = max(_MOST_NAMED - len(self.paths[kind]), 0)
        self.paths[kind] += paths[:room]
        self.unnamed[kind] += len(paths[room:])

    def changes(self) -> Changes:
        counts = {kind: len(self.paths[kind]) + self.unnamed[kind] for kind in KINDS}
        paths = {kind: self.paths[kind] for kind in KINDS if self.paths[kind]}
        return Changes(**counts | {"unchanged": self.unchanged}, paths=paths)


# Lets other processes see how far the indexing of a library has come.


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
