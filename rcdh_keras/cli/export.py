from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import rcdh_keras as rk


def run(
    run: Annotated[Path, Argument(metavar="RUN", help="A run folder or a .keras file.")],
    to: Annotated[Path, Option(metavar="savedmodels/NAME", help="The folder of versions.")],
) -> None:
    """Write the next SavedModel version, and TF Serving's config files beside its folder."""
    from rcdh_keras.models.saved import load_model
    from rcdh_keras.serving.server_config import register

    print(rk.export(load_model(run), to))
    register(to)
