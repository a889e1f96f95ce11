import json
from typing import Annotated

from typer import Argument

from rcdh_keras.cli.options import Data, DataFlags, Json


def run(
    old: Annotated[str, Argument(metavar="OLD", help="A run, an export, or any other encoder.")],
    new: Annotated[str, Argument(metavar="NEW", help="The one that may replace it.")],
    data: Data,
    reading: DataFlags,
    as_json: Json = False,
) -> None:
    """Say which of two encoders is better, on the photos of DATA that neither was trained on."""
    from rcdh_keras.encoding.opening import open_with_cache
    from rcdh_keras.evaluation.comparison import compare
    from rcdh_keras.evaluation.reports.verdict import label_table, verdict
    from rcdh_keras.training.held_out import with_roles

    photos = reading.load(data)
    compared = compare(with_roles(open_with_cache(old)), with_roles(open_with_cache(new)), photos)
    if as_json:
        print(json.dumps(compared, indent=1))
        return
    print(*label_table(compared), "", sep="\n")
    if compared["trained_on"]:
        print(f"Left out {compared['trained_on']:,} photos that one of them was trained on.")
    print(verdict(compared))
