import os
import re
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
    WorkerFlags,
)
from rcdh_keras.data.readers.text import read_names
from rcdh_keras.data.spreadsheets import require_csv_name
from rcdh_keras.errors import InputError
from rcdh_keras.models.tags import THRESHOLD
from rcdh_keras.outputs import Outputs


def run(
    encoder: EncoderAddress,
    out: Annotated[Path, Option(metavar="tags.csv", dir_okay=False, help="The file to write.")],
    reading: DataFlags,
    data: DataOrVectors = None,
    threshold: Annotated[
        float, Option(min=0, max=1, help="Higher gives fewer and surer tags.")
    ] = THRESHOLD,
    draw: Annotated[
        Path | None,
        Option(metavar="DIR", help="Also draw where each tag was seen, a picture for each photo."),
    ] = None,
    names: Annotated[
        list[str] | None,
        Option(
            metavar="A,B,...",
            help="The labels to choose from, or a file with one a line. With siglip2_base they "
            "need no examples. [default: those that ENCODER was trained on]",
        ),
    ] = None,
    overwrite: Overwrite = False,
    sharing: WorkerFlags = NO_WORKERS,
) -> None:
    """Suggest tags, as a label file. A command takes them for tags only if you name that file."""
    if draw and names:
        raise InputError("--draw shows the labels that ENCODER was trained on. Leave out --names.")
    if data and out.exists() and Path(data).exists() and out.samefile(data):
        raise InputError(f"--out would replace the labels in {data}. Choose another file.")
    require_csv_name(out)
    (outputs := Outputs("tag", overwrite)).require_replaceable([out])
    photos = reading.load(data)
    out.parent.mkdir(parents=True, exist_ok=True)
    with sharing.in_use():
        if draw:
            from rcdh_keras.evaluation.reports.label_maps import tag_and_draw

            tagged = tag_and_draw(rk.open_encoder(encoder), photos, threshold, draw, outputs)
            print(f"Drew {len(tagged):,} pictures in {draw}.")
        else:
            tagged = rk.open_encoder(encoder).suggest_tags(
                photos, threshold, names and _listed(names)
            )
    with outputs.writing(out):
        tagged.save(out, relative=True)
    print(
        f"Wrote {tagged.sparse_labels.nnz:,} suggested tags for {len(tagged):,} photos to {out}; "
        f"skipped {len(photos) - len(tagged):,}."
    )


def _listed(values: list[str]) -> list[str]:
    names = []
    for value in values:
        if os.path.isfile(value) or value.lower().endswith(".txt"):
            names += read_names(Path(value), None)
        else:
            names += re.split("[,\N{FULLWIDTH COMMA}\N{IDEOGRAPHIC COMMA}]", value)
    return names
