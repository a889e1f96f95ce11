"""What indexing did."""

import collections
from collections.abc import Mapping
from typing import NamedTuple, Self

KINDS = ("encoded", "unchanged", "relabelled", "moved", "skipped", "removed")
_MOST_NAMED = 100_000


class _Counts(NamedTuple):
    encoded: int
    unchanged: int
    relabelled: int
    skipped: int
    removed: int


class Changes(_Counts):
    """How many photos were `encoded`, `unchanged`, `relabelled`, `skipped` and `removed`.

    A new rating or date counts as `relabelled`. It unpacks as those five.

    Attributes:
        moved: How many were found under another name or in another folder.
        paths: For each kind but `unchanged`, the photos' files. Of those that were encoded,
            relabelled or moved, it has the first 100,000.
    """

    moved: int = 0
    paths: Mapping[str, list[str]] = {}

    @classmethod
    def of(cls, paths: Mapping[str, list[str]], unnamed: Mapping[str, int]) -> Self:
        counts = {kind: len(paths.get(kind, ())) + unnamed.get(kind, 0) for kind in KINDS}
        changes = cls(*(counts[kind] for kind in cls._fields))
        changes.moved = counts["moved"]
        changes.paths = {kind: paths[kind] for kind in KINDS if paths.get(kind)}
        return changes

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
        return Changes.of(self.paths, {**self.unnamed, "unchanged": self.unchanged})
