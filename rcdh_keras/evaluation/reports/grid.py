"""A picture of queries and their results."""

import os
import textwrap
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from PIL import Image, ImageDraw, ImageFont, ImageOps

from rcdh_keras.data.collection import Collection
from rcdh_keras.data.decoding.photo_files import read_photo, thumbnail
from rcdh_keras.errors import PhotoError
from rcdh_keras.evaluation.scores.ranking import Ranking

_TILE, _GAP, _CAPTION, _AFTER_QUERY = 96, 8, 20, 16
RESULTS = 8
_QUERIES, _RESULTS, _USUAL_LABELS = 3, 10, 5


class Tile(NamedTuple):
    picture: Image.Image
    caption: str
    colour: str = "black"


def result_grid(
    ranking: Ranking, queries: Collection, gallery: Collection, rows: Sequence[int]
) -> Image.Image:
    """One line for each of the query `rows`: the query, then results with their common labels."""
    return grid([photo_line(ranking, queries, gallery, row) for row in rows])


def photo_line(ranking: Ranking, queries: Collection, gallery: Collection, row: int) -> list[Tile]:
    labels = len(queries.labels_of(row))
    caption = "query, 1 label" if labels == 1 else f"query, {labels} labels"
    query = Tile(tile(queries.paths[row], _TILE), caption)
    paths = [gallery.paths[at] for at in ranking.results[row, :RESULTS]]
    return [query, *_results(paths, ranking.common[row], labels)]


def word_line(word: str, paths: Sequence[str], hits: Sequence[int]) -> list[Tile]:
    """A search by one word; `hits` says which of the photos have it."""
    return [Tile(_card(word), "query, a word"), *_results(paths, hits, 1)]


def query_line(path: str, labels: Sequence[str]) -> list[Tile]:
    """A photo, and a card for each of its first labels."""
    cards = [Tile(_card(label, "#f1f1f1"), "") for label in labels[:RESULTS]]
    return [Tile(tile(path, _TILE), "query"), *cards]


def method_line(name: str, paths: Sequence[str], common: Sequence[int], most: int) -> list[Tile]:
    """One method's results for a query that has `most` labels."""
    return [Tile(_card(name), ""), *_results(paths, common, most)]


def grid(lines: Sequence[Sequence[Tile]]) -> Image.Image:
    step = _TILE + _GAP
    width = _GAP + max(map(len, lines), default=0) * step + _AFTER_QUERY
    picture = Image.new("RGB", (width, _GAP + len(lines) * (step + _CAPTION)), "white")
    draw, font = ImageDraw.Draw(picture), ImageFont.load_default(13)
    for row, line in enumerate(lines):
        for at, (photo, caption, colour) in enumerate(line):
            left, top = (
                _GAP + (_AFTER_QUERY if at else 0) + at * step,
                _GAP + row * (step + _CAPTION),
            )
            picture.paste(photo, (left, top))
            draw.text((left + _TILE // 2, top + _TILE + 4), caption, colour, font, anchor="ma")
    return picture


def _card(words: str, colour: str = "#e7f0fb") -> Image.Image:
    card = Image.new("RGB", (_TILE, _TILE), colour)
    text, font = "\n".join(textwrap.wrap(words, 10)), ImageFont.load_default(16)
    ImageDraw.Draw(card).text((_TILE / 2,) * 2, text, "#1a5fb4", font, "mm", align="center")
    return card


def _results(paths: Sequence[str], common: Sequence[int], most: int) -> Iterator[Tile]:
    for path, count in zip(paths, common, strict=False):
        colour = "#146c2e" if count == most else "#555555" if count else "#b3261e"
        yield Tile(tile(path, _TILE), f"{count} in common", colour)


def has_pictures(photos: Collection) -> bool:
    """Where vectors or arrays stand in for the photos, there may be no files."""
    return any(map(os.path.isfile, photos.paths[:: max(len(photos) // 100, 1)]))


def tile(path: str, size: int) -> Image.Image:
    """A square thumbnail; grey if the photo has gone."""
    try:
        return ImageOps.pad(thumbnail(read_photo(path), size), (size, size), color="white")
    except PhotoError:
        return Image.new("RGB", (size, size), "#dddddd")


# A few queries' results, kept with a run's scores so that methods can be shown side by side.


def examples(ranking: Ranking, queries: Collection, gallery: Collection) -> list[dict[str, Any]]:
    """The first queries with five labels, or nearest to that. Their results have no say in it."""
    scored = np.flatnonzero(ranking.scored)
    sizes = queries.sparse_labels[scored].sum(axis=1, dtype=np.int64)
    rows = scored[np.argsort(abs(sizes - _USUAL_LABELS), kind="stable")[:_QUERIES]]
    return [
        {
            "query": os.path.abspath(queries.paths[row]),
            "labels": queries.labels_of(row),
            "results": [os.path.abspath(gallery.paths[at]) for at in results],
            "common": ranking.common[row, :_RESULTS].tolist(),
        }
        for row, results in zip(rows.tolist(), ranking.results[rows, :_RESULTS], strict=True)
    ]
