import shlex
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import rcdh_keras as rk
from rcdh_keras.data.decoding.image_size import sides
from rcdh_keras.encoding import exports
from rcdh_keras.errors import InputError
from rcdh_keras.progress import announce
from rcdh_keras.training.run_folder import RunFolder


def run(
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
    from rcdh_keras.serving.saved import load_model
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
