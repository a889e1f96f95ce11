from pathlib import Path
from typing import Annotated

from typer import Option

import rcdh_keras as rk
from rcdh_keras.cli.options import (
    NO_WORKERS,
    DataFlags,
    DataOrVectors,
    EncoderAddress,
    Tags,
    WorkerFlags,
)
from rcdh_keras.errors import InputError


def run(
    encoder: EncoderAddress,
    out: Annotated[Path, Option(metavar="codes.npz", dir_okay=False, help="The file to write.")],
    reading: DataFlags,
    data: DataOrVectors = None,
    tags: Tags = "ignore",
    sharing: WorkerFlags = NO_WORKERS,
) -> None:
    """Write the arrays ids, code, query_code, look_code and label_scores, in DATA's order."""
    if reading.vectors and out.exists() and out.samefile(reading.vectors):
        raise InputError(f"--out would replace the vectors in {out}. Choose another file.")
    photos = reading.load(data)
    out.parent.mkdir(parents=True, exist_ok=True)
    opened = rk.open_encoder(encoder)
    with sharing.in_use():
        encoded = opened.encode(photos, tags)
    encoded.save(out, opened.label_names)
    print(
        f"Wrote {len(encoded.photos):,} codes to {out}; skipped "
        f"{len(photos) - len(encoded.photos):,}."
    )
