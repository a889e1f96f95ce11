from pathlib import Path
from typing import Annotated

from typer import Argument

import rcdh_keras as rk


def run(index: Annotated[Path, Argument(metavar="INDEX", help="An index folder.")]) -> None:
    """Verify every file of an index, and group its codes where that makes searches faster."""
    opened = rk.HammingIndex.open(index)
    grouped = opened.optimize()
    print(f"{index} is whole. {grouped:,} of its {len(opened):,} photos are grouped into cells.")
