from typing import Annotated

from typer import Argument, Option

import rcdh_keras as rk
from rcdh_keras.cli.options import OtherEncoder


def run(
    indexes: Annotated[list[str], Argument(metavar="INDEX...", help="Indexes of one encoder.")],
    out: Annotated[str, Option(metavar="INDEX", help="A new index, or one that is to get them.")],
    encoder: OtherEncoder = None,
) -> None:
    """Join indexes with their edits, removals and uploads. No photo is encoded again."""
    print(f"{out} holds {len(rk.merge(indexes, out, encoder)):,} photos.")
