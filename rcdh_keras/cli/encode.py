from pathlib import Path
from typing import Annotated

from typer import Option

import rcdh_keras as rk
from rcdh_keras.cli.options import Data, DataFlags, EncoderAddress


def run(
    encoder: EncoderAddress,
    data: Data,
    out: Annotated[Path, Option(metavar="codes.npz", dir_okay=False, help="The file to write.")],
    reading: DataFlags,
) -> None:
    """Write the arrays ids, code and query_code, in the order of DATA."""
    photos = reading.load(data)
    out.parent.mkdir(parents=True, exist_ok=True)
    encoded = rk.open_encoder(encoder).encode(photos)
    encoded.save(out)
    print(
        f"Wrote {len(encoded.photos):,} codes to {out}; skipped "
        f"{len(photos) - len(encoded.photos):,}."
    )
