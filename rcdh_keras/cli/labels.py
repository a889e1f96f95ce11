from pathlib import Path
from typing import Annotated

from typer import Option

import rcdh_keras as rk
from rcdh_keras.cli.options import IndexAddress, OtherEncoder
from rcdh_keras.errors import InputError


def run(
    index: IndexAddress,
    out: Annotated[
        Path | None, Option(metavar="FILE", dir_okay=False, help="Write all labels to a CSV file.")
    ] = None,
    rename: Annotated[
        tuple[str, str] | None,
        Option(metavar="OLD NEW", help="Rename a label. If NEW exists, the two merge."),
    ] = None,
    restore: Annotated[
        bool, Option("--restore", help="Bring back the labels that `rcdh index` said it replaced.")
    ] = False,
    encoder: OtherEncoder = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace the file of --out.")] = False,
) -> None:
    """Count an index's labels, write them out, or rename one."""
    if out and out.is_file() and not overwrite and not _is_saved_by_us(out):
        raise InputError(f"{out} holds something else. Choose another file, or give --overwrite.")
    library = rk.Library(rk.open_index(index), encoder)
    if restore:
        print(f"Restored the labels of {library.restore_labels():,} photos.")
    if rename:
        print(f"Renamed {rename[0]} to {rename[1]} on {library.rename_label(*rename):,} photos.")
    if out:
        (photos := library.photos()).save(out, relative=True)
        print(f"Wrote the labels of {len(photos):,} photos to {out}.")
    if not (restore or rename or out):
        photos = library.photos()
        counts = zip(photos.sparse_labels.sum(axis=0, dtype=int), photos.label_names, strict=True)
        for count, name in sorted(counts, key=lambda pair: -pair[0]):
            print(f"{count:>8,}  {name}")
        print(f"{(~photos.labelled()).sum():,} of {len(photos):,} photos have no label.")


def _is_saved_by_us(file: Path) -> bool:
    with file.open("rb") as stream:
        return stream.read(13) in (b"", b"path,labels\r\n")
