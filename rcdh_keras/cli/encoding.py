"""`rcdh export`, `encode` and `tag`."""

import os
import re
import shlex
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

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
from rcdh_keras.data.decoding.conventions import sides
from rcdh_keras.data.readers.text import read_names
from rcdh_keras.data.spreadsheets import require_csv_name
from rcdh_keras.encoding import exports
from rcdh_keras.errors import InputError
from rcdh_keras.models.tags import THRESHOLD
from rcdh_keras.outputs import Outputs
from rcdh_keras.progress import announce
from rcdh_keras.training.run_folder import RunFolder


def export_command(
    run: Annotated[Path, Argument(metavar="RUN", help="A run folder or a .keras file.")],
    to: Annotated[Path, Option(metavar="savedmodels/NAME", help="The folder of versions.")],
    int8: Annotated[
        bool, Option("--int8", help="A faster local encoder, which needs its own index.")
    ] = False,
    calibrate: Annotated[
        Path | None,
        Option(metavar="DIR", help="Photos to try int8 on. [default: the run's own]"),
    ] = None,
    pixel_range: Annotated[
        tuple[float, float] | None,
        Option(metavar="BLACK WHITE", help="For a model that does not take images from 0 to 255."),
    ] = None,
    image_size: Annotated[
        tuple[int, int] | None,
        Option(metavar="HEIGHT WIDTH", help="For a model that takes images of any size."),
    ] = None,
) -> None:
    """Write the next SavedModel version, and TF Serving's config files beside its folder."""
    from rcdh_keras.encoding.saved import load_model
    from rcdh_keras.serving.server_config import register

    if calibrate and not int8:
        raise InputError("--calibrate is for --int8. Give both or neither.")
    model, photos = load_model(run), None
    if calibrate:
        photos = rk.data.load(calibrate, format="photos" if calibrate.is_dir() else None)
    elif int8 and not RunFolder(run).record.is_file():
        raise InputError(f"{run} is not a run folder, so --int8 needs photos: --calibrate DIR.")
    elif int8:
        photos = RunFolder(run).part("train")
    version = rk.export(model, to, photos, pixel_range=pixel_range, image_size=image_size)
    print(version, flush=True)  # Alone on standard output, for scripts.
    info = exports.read_info(version)
    announce(_described(info))
    if chosen := info.get("int8"):
        announce(
            f"int8 ({chosen['kind']}) keeps {1 - chosen['changed_bits']:.1%} of the bits"
            + (f", at {chosen['speed_up']:.1f} times the speed." if chosen["speed_up"] else ".")
        )
    announce(f"TF Serving finds it through {register(to)}.")
    data = ["--vectors", "VECTORS"] if info["vector_width"] else ["PHOTOS"]
    announce("Next: " + shlex.join(["rcdh", "index", str(version), *data, "--out", "my-index"]))


def _described(info: dict[str, Any]) -> str:
    inputs = f"vectors of {info['vector_width']:,} values"
    if info["image_size"]:
        height, width = sides(info["image_size"])
        black, white = info["pixel_range"]
        colours = "grey" if info["channels"] == 1 else "RGB"
        inputs = (
            f"photos, which its model gets as {height} x {width} {colours}, {black:g} to {white:g}"
        )
    texts = " It encodes texts too." if info["text"] else ""
    forms = "as a SavedModel and for LiteRT" if "lite" in info else "as a SavedModel"
    return (
        f"Wrote encoder {info['encoder_id'][:12]} {forms}.\n"
        f"It makes {info['bits']}-bit codes from {inputs}.{texts}"
    )


def encode_command(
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


def tag_command(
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
