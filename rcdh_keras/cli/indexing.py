"""`rcdh index`, `update`, `optimize` and `merge`."""

import json
import sys
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

import rcdh_keras as rk
from rcdh_keras.cli.options import (
    NO_WORKERS,
    TAGS_HELP,
    DataFlags,
    DataOrVectors,
    DryRun,
    EncoderAddress,
    IndexAddress,
    Json,
    OtherEncoder,
    WorkerFlags,
    existing_library,
)
from rcdh_keras.data.loading import in_words
from rcdh_keras.errors import InputError

if TYPE_CHECKING:
    from rcdh_keras.library.indexing.changes import Changes

_FEWEST_SECONDS_OF_REST = 2
_MOST_NAMED = 20


def index_command(
    encoder: EncoderAddress,
    out: Annotated[
        str, Option(metavar="INDEX", help="A folder, or milvus://HOST:PORT/COLLECTION.")
    ],
    reading: DataFlags,
    data: DataOrVectors = None,
    prune: Annotated[
        bool, Option("--prune", help="Remove the photos that DATA or its folder has lost.")
    ] = False,
    tags: Annotated[
        str | None,
        Option(
            metavar="all|some|ignore",
            help=f"{TAGS_HELP} [default: as last time; at first all or some, by how complete each "
            "photo's tags look]",
        ),
    ] = None,
    source_wins: Annotated[
        bool, Option("--source-wins", help="Let DATA undo people's edits and removals.")
    ] = False,
    dry_run: DryRun = False,
    as_json: Json = False,
    text_bytes: Annotated[
        int | None,
        Option(metavar="N", help="The size of a photo's code for text search. [default: 100]"),
    ] = None,
    text_coder: Annotated[
        str | None,
        Option(
            metavar="INDEX", help="Take this index's text coder, so that the two can be merged."
        ),
    ] = None,
    sharing: WorkerFlags = NO_WORKERS,
) -> None:
    """Build or update an index. Only new and changed photos are encoded.

    With siglip2_base as ENCODER, it needs no labels and no training, and answers any text.

    With an index as DATA, this moves a library to a new encoder, with all its edits and uploads.
    """
    from rcdh_keras.library.homes import remembering

    with sharing.in_use(), remembering(out, not dry_run):
        photos, opened = reading.to_index(data), rk.open_encoder(encoder)
        opened.require_tag_use(tags or "ignore")  # Before Milvus makes a collection.
        library = rk.Library(out, opened, reading.images)
        for line in in_words(photos.passed_over):
            print(line, file=sys.stderr)
        if tags is None and opened.predicted_labels and opened.usual_tags == "some":
            note = "The encoder's tags were incomplete, so predicted ones join a photo's tags."
            print(note, file=sys.stderr if as_json else sys.stdout)
        changes = library.add(
            photos,
            prune,
            tags,
            source_wins,
            dry_run=dry_run,
            text_bytes=text_bytes,
            text_coder=text_coder,
        )
    print_changes(out, len(library), changes, dry_run, as_json)


def update_command(
    index: IndexAddress,
    prune: Annotated[
        bool, Option("--prune", help="Also remove the photos that no source lists any more.")
    ] = False,
    dry_run: DryRun = False,
    take_over: Annotated[
        bool, Option("--take-over", help="Write to a Milvus collection in another machine's place.")
    ] = False,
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
            changes = library.update(prune, dry_run, take_over=take_over and last is None)
            if last is None or (changes.paths and changes.paths != {"skipped": last}):
                print_changes(index, len(library), changes, dry_run, as_json)
            if not watch:
                return
            last = changes.paths.get("skipped", [])
            # A large library is looked at less often, so that the disk mostly rests.
            rest = 0 if changes.encoded else 4 * (time.monotonic() - began)
            print(end="", flush=True)
            time.sleep(max(rest, _FEWEST_SECONDS_OF_REST))


# Prints what `rcdh index` and `rcdh update` did.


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


def optimize_command(
    index: Annotated[Path, Argument(metavar="INDEX", help="An index folder.")],
) -> None:
    """Verify every file of an index, and group its codes where that makes searches faster."""
    opened = rk.HammingIndex.open(index)
    grouped = opened.optimize()
    print(f"{index} is whole. {grouped:,} of its {len(opened):,} photos are grouped into cells.")


def merge_command(
    indexes: Annotated[list[str], Argument(metavar="INDEX...", help="Indexes of one encoder.")],
    out: Annotated[str, Option(metavar="INDEX", help="A new index, or one that is to get them.")],
    encoder: OtherEncoder = None,
) -> None:
    """Join indexes with their edits, removals and uploads. No photo is encoded again."""
    print(f"{out} holds {len(rk.merge(indexes, out, encoder)):,} photos.")
