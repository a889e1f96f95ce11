"""`rcdh labels`, `remove` and `undo`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import rcdh_keras as rk
from rcdh_keras.cli.options import DryRun, IndexAddress, OtherEncoder, Overwrite, existing_library
from rcdh_keras.data.spreadsheets import require_csv_name
from rcdh_keras.errors import InputError
from rcdh_keras.outputs import Outputs


def labels_command(
    index: IndexAddress,
    out: Annotated[
        Path | None, Option(metavar="FILE", dir_okay=False, help="Write all labels to a CSV file.")
    ] = None,
    rename: Annotated[
        tuple[str, str] | None,
        Option(metavar="OLD NEW", help="Rename a label. If NEW exists, the two merge."),
    ] = None,
    restore: Annotated[
        bool, Option("--restore", help="Restore the labels that a label file overwrote.")
    ] = False,
    hand_over: Annotated[
        list[str] | None,
        Option(metavar="ID", help="Give it the edits of the picture that lay at its path before."),
    ] = None,
    encoder: OtherEncoder = None,
    overwrite: Overwrite = False,
    xmp: Annotated[bool, Option("--xmp", help="Write them to the photos' sidecars.")] = False,
    suggested: Annotated[
        bool, Option("--suggested", help="With --xmp, write suggested tags too.")
    ] = False,
    dry_run: DryRun = False,
) -> None:
    """Count an index's labels, write them out, or rename one."""
    if (suggested and not xmp) or (dry_run and (not xmp or restore or rename or out or hand_over)):
        raise InputError("--suggested needs --xmp, and --dry-run works with --xmp alone.")
    outputs = Outputs("labels", overwrite)
    if out:
        require_csv_name(out)
        outputs.require_replaceable([out])
    library = existing_library(index, encoder)
    if restore:
        print(f"Restored the labels of {library.restore_labels():,} photos.")
    if hand_over:
        library.hand_over(hand_over)
        print(f"Handed the earlier edits to {len(hand_over):,} photos.")
    if rename:
        print(f"Renamed {rename[0]} to {rename[1]} on {library.rename_label(*rename):,} photos.")
    if out:
        photos = library.photos()
        with outputs.writing(out):
            photos.save(out, relative=True)
        print(f"Wrote the labels of {len(photos):,} photos to {out}.")
    if xmp:
        files = library.write_xmp(suggested, dry_run)
        for file in files if dry_run else ():
            print(file)
        print(f"{'Would write' if dry_run else 'Wrote'} {len(files):,} sidecars.")
    if not (restore or rename or out or xmp or hand_over):
        counts, untagged, total = library.label_counts()
        for name, count in counts.items():
            print(f"{count:>8,}  {name}")
        print(f"{untagged:,} of {total:,} photos have no label.")


def remove_command(
    index: IndexAddress,
    ids: Annotated[list[str], Argument(metavar="ID...", help="As `rcdh search` prints them.")],
) -> None:
    """Remove photos from an index. Your own files stay."""
    library = rk.Library(index)
    removed = library.remove(ids)
    print(f"{index} holds {len(library):,} photos: {removed:,} removed.")


def undo_command(
    index: IndexAddress,
    number: Annotated[
        int | None, Argument(help="From --list. [default: the last that a person made]")
    ] = None,
    as_list: Annotated[bool, Option("--list", help="Only show the latest changes.")] = False,
    k: Annotated[int, Option("-k", min=1, help="How many to show.")] = 20,
    encoder: OtherEncoder = None,
) -> None:
    """Undo an edit, a removal, an upload or a renaming."""
    library = existing_library(index, encoder)
    if not as_list:
        change = library.undo(number)
        print(f"Undid change {change['number']}: {change['what']}.")
        return
    for change in library.changes(k):
        what = f"{change['what']} (undone)" if change["undone"] else change["what"]
        print(change["number"], change["time"], what, sep="\t")
