"""What indexing did."""

import collections
import dataclasses
from collections.abc import Mapping

KINDS = ("encoded", "unchanged", "relabelled", "moved", "skipped", "removed")
_MOST_NAMED = 100_000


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
