from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import rcdh_keras as rk
from rcdh_keras.errors import InputError
from rcdh_keras.progress import announce
from rcdh_keras.serving import versions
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
    print(version := rk.export(model, to, photos))
    if chosen := versions.read_info(version).get("int8"):
        announce(
            f"int8 ({chosen['kind']}) keeps {1 - chosen['changed_bits']:.1%} of the bits"
            + (f", at {chosen['speed_up']:.1f} times the speed." if chosen["speed_up"] else ".")
        )
    register(to)
