import time
from typing import Annotated

from typer import Option

from rcdh_keras.cli.changes import print_changes
from rcdh_keras.cli.options import (
    NO_WORKERS,
    DryRun,
    IndexAddress,
    Json,
    OtherEncoder,
    WorkerFlags,
    existing_library,
)
from rcdh_keras.errors import InputError

_FEWEST_SECONDS_OF_REST = 2


def run(
    index: IndexAddress,
    prune: Annotated[
        bool, Option("--prune", help="Also remove the photos that no source lists any more.")
    ] = False,
    dry_run: DryRun = False,
    watch: Annotated[bool, Option("--watch", help="Keep looking for changes.")] = False,
    encoder: OtherEncoder = None,
    as_json: Json = False,
    sharing: WorkerFlags = NO_WORKERS,
) -> None:
    """Read all of an index's folders and label files again, and repair what is damaged.

    Photos whose file is gone are removed. Their edits are kept, and come back with them.
    """
    if watch and dry_run:
        raise InputError("Give either --watch or --dry-run.")
    library, last = existing_library(index, encoder), None
    with sharing.in_use():
        while True:
            began = time.monotonic()
            changes = library.update(prune, dry_run)
            if last is None or (changes.paths and changes.paths != {"skipped": last}):
                print_changes(index, len(library), changes, dry_run, as_json)
            if not watch:
                return
            last = changes.paths.get("skipped", [])
            # A large library is looked at less often, so that the disk mostly rests.
            rest = 0 if changes.encoded else 4 * (time.monotonic() - began)
            print(end="", flush=True)
            time.sleep(max(rest, _FEWEST_SECONDS_OF_REST))
