from typing import Annotated

from rich.filesize import decimal
from typer import Option

from rcdh_keras import cache, storage


def cache_command(
    clear: Annotated[
        bool, Option("--clear", help="Delete features, converted networks and copies of vectors.")
    ] = False,
    tfds: Annotated[
        bool, Option("--clear-tfds", help="Delete the photos unpacked from tfds: sets and Parquet.")
    ] = False,
) -> None:
    """Show what the cache holds, or clear it. RCDH_CACHE moves it."""
    doomed = [item for item in cache.items() if (tfds if item.kind == "tfds" else clear)]
    cache.clear(doomed)
    if clear or tfds:
        print(f"Freed {decimal(sum(item.size for item in doomed))}.")
    kept = cache.items()
    for item in kept:
        print(f"{decimal(item.size):>10}  {item.kind:<8}  {item.about}")
    print(f"{storage.cache_folder()} holds {decimal(sum(item.size for item in kept))}.")
