import sys
from typing import Annotated

from typer import Option

import rcdh_keras as rk
from rcdh_keras.cli.changes import print_changes
from rcdh_keras.cli.options import (
    NO_WORKERS,
    TAGS_HELP,
    DataFlags,
    DataOrVectors,
    DryRun,
    EncoderAddress,
    Json,
    WorkerFlags,
)
from rcdh_keras.data.passed_over import in_words


def run(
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
