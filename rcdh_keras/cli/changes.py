"""Prints what `rcdh index` and `rcdh update` did."""

import json
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rcdh_keras.library.changes import Changes

_MOST_NAMED = 20


def print_changes(index: str, total: int, changes: "Changes", dry_run: bool, as_json: bool) -> None:
    if as_json:
        print(json.dumps(changes.counts() | {"paths": changes.paths}, indent=1))
        return
    removed = changes.paths.get("removed", [])
    for path in removed if dry_run else removed[:_MOST_NAMED]:
        print("Would remove" if dry_run else "Removed", path)
    counts = [(kind, n) for kind, n in changes.counts().items() if n or kind != "moved"]
    words = ", ".join(f"{count:,} {kind}" for kind, count in counts)
    if dry_run:
        print(f"Nothing was changed. A run would give: {words}.")
    else:
        print(f"{index} holds {total:,} photos: {words}.")
