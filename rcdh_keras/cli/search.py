import functools
import itertools
import json
import sys
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import rcdh_keras as rk
from rcdh_keras.cli.options import IndexAddress, Json, OtherEncoder
from rcdh_keras.errors import InputError


def search_command(
    index: IndexAddress,
    images: Annotated[
        list[Path] | None,
        Argument(metavar="IMAGE...", help="The photos to search with, after any further indexes."),
    ] = None,
    word: Annotated[
        list[str] | None,
        Option(
            "--text",
            "--word",
            help='Labels, like "sunsets, no people"; with a text tower, any sentence. May be '
            "repeated.",
        ),
    ] = None,
    id: Annotated[
        list[str] | None, Option(help="Search with this entry of the index, or of --vectors.")
    ] = None,
    vectors: Annotated[
        Path | None, Option(metavar="FILE", help="Search with each of these embeddings.")
    ] = None,
    k: Annotated[int | None, Option("-k", min=1, help="How many results. [default: 10]")] = None,
    radius: Annotated[
        int | None, Option(min=0, help="Give all results within this distance, or -k of them.")
    ] = None,
    label: Annotated[
        list[str] | None, Option(help="Only results with this label. May be repeated.")
    ] = None,
    look: Annotated[
        float, Option(min=0, max=1, help="From 0, the same labels, to 1, looks alike.")
    ] = 0,
    rerank: Annotated[
        bool, Option("--rerank", help="Reorder by tags and label scores, or by the relaxed code.")
    ] = False,
    encoder: OtherEncoder = None,
    as_json: Json = False,
    without: Annotated[
        list[str] | None, Option(help="Only results that do not show this. May be repeated.")
    ] = None,
    folder: Annotated[
        str | None, Option(help="Only photos under this path, or under folders of this name.")
    ] = None,
    taken_from: Annotated[
        str | None, Option("--from", metavar="DATE", help="Taken in or after 2024, 2024-05, ...")
    ] = None,
    taken_until: Annotated[
        str | None, Option("--until", metavar="DATE", help="Taken in or before it.")
    ] = None,
    rating: Annotated[int | None, Option(min=0, max=5, help="At least so many stars.")] = None,
) -> None:
    """Find the indexed photos that are nearest to each IMAGE, id or vector, to a text, or both.

    With filters alone, it lists the photos that pass them.

    Several index folders are searched as one.
    """
    from rcdh_keras.library.query.lookup import named_vectors

    shards = list(itertools.takewhile(Path.is_dir, images or ()))
    images = (images or [])[len(shards) :]
    filters: dict[str, Any] = {"taken_from": taken_from, "taken_until": taken_until}
    filters |= {"folder": folder, "rating": rating}
    is_filtered = label or any(value is not None for value in filters.values())
    if (images and (id or vectors)) or not (
        images or id or vectors or word or without or is_filtered
    ):
        raise InputError(
            "Give either photos to search with, --id or --vectors. --text and filters go alone or "
            "with those."
        )
    library = rk.Library(rk.open_index([index, *shards]), encoder)
    queries: list[tuple[str, dict[str, Any]]]
    if vectors:
        named = named_vectors(vectors, id or ())
        queries = [(name, {"vector": vector}) for name, vector in named]
    elif not (id or images):
        queries = [("", {})]
    else:
        queries = [(str(one), {"id" if id else "photo": one}) for one in id or images or ()]
    search = functools.partial(
        library.search, k=k, labels=label or (), look=look, radius=radius, rerank=rerank, **filters
    )
    words = library.understand(word or (), without or ()) if word or without else ()
    lists = [search(words=words, **query) for _, query in queries]
    if words:
        print(words, file=sys.stderr)
    if as_json:
        ids = [one["id"] for own in lists for one in own]
        paths = dict(zip(ids, library.paths(ids), strict=True))
        lists = [[one | {"path": paths[one["id"]]} for one in own] for own in lists]
        print(json.dumps(lists if len(lists) > 1 else lists[0], indent=1))
        return
    for (name, _), results in zip(queries, lists, strict=True):
        if len(lists) > 1:
            print(f"{name}:")
        for result in results:
            print(result.get("distance", "-"), result["id"], ", ".join(result["labels"]), sep="\t")
        if (likely := sum(result.get("likely", True) for result in results)) < len(results):
            sys.stdout.flush()
            few = ("None of these is", "Only the first is")
            first = few[likely] if likely < len(few) else f"Only the first {likely} are"
            print(f"{first} likely to show the words.", file=sys.stderr)
