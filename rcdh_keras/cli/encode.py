from pathlib import Path
from typing import Annotated

from typer import Option

import rcdh_keras as rk
from rcdh_keras.cli.options import (
    NO_WORKERS,
    DataFlags,
    DataOrVectors,
    EncoderAddress,
    Overwrite,
    Tags,
    WorkerFlags,
)
from rcdh_keras.codes import require_npz_name
from rcdh_keras.errors import InputError
from rcdh_keras.outputs import Outputs


def run(
    encoder: EncoderAddress,
    out: Annotated[Path, Option(metavar="codes.npz", dir_okay=False, help="The file to write.")],
    reading: DataFlags,
    data: DataOrVectors = None,
    tags: Tags = "ignore",
    overwrite: Overwrite = False,
    sharing: WorkerFlags = NO_WORKERS,
) -> None:
    """Write the arrays ids, code, query_code, look_code and label_scores, in DATA's order."""
    if reading.vectors and out.exists() and out.samefile(reading.vectors):
        raise InputError(f"--out would replace the vectors in {out}. Choose another file.")
    require_npz_name(out)
    (outputs := Outputs("encode", overwrite)).require_replaceable([out])
    photos = reading.load(data)
    out.parent.mkdir(parents=True, exist_ok=True)
    opened = rk.open_encoder(encoder)
    with sharing.in_use():
        encoded = opened.encode(photos, tags)
    with outputs.writing(out):
        encoded.save(out, opened.label_names)
    print(
        f"Wrote {len(encoded.photos):,} codes to {out}; skipped "
        f"{len(photos) - len(encoded.photos):,}."
    )
