from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from rcdh_keras.cli.options import Overwrite
from rcdh_keras.training.run_folder import RunFolder

_SHOWN = 5


def run(
    folder: Annotated[Path, Argument(metavar="RUN", help="A run folder.")],
    out: Annotated[
        Path | None,
        Option(metavar="FILE", dir_okay=False, help="The CSV file. [default: RUN/doubts.csv]"),
    ] = None,
    vectors: Annotated[
        Path | None, Option(metavar="FILE", help="Where the run's vectors are, if they have moved.")
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """List the tags that are probably wrong or missing, surest first. No label is changed."""
    from rcdh_keras.training.audit import audit

    out = out or folder / "doubts.csv"
    photos, doubts = audit(folder, out, vectors, overwrite)
    for kind in ("wrong", "missing"):
        found = [doubt for doubt in doubts if doubt.kind == kind]
        print(f"Probably {kind}: {len(found):,} tags.")
        for doubt in found[:_SHOWN]:
            print(f"  {photos.ids[doubt.row]}: {doubt.label}")
    print(
        f"These are a model's guesses about {len(photos):,} photos, and no label was changed. "
        f"All are in {out}, and pictures are in {RunFolder(folder).report}."
    )
