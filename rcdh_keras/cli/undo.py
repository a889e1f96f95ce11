from typing import Annotated

from typer import Argument, Option

from rcdh_keras.cli.options import IndexAddress, OtherEncoder, existing_library


def run(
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
