"""A picture of queries and their results."""

from collections.abc import Sequence

from PIL import Image, ImageDraw, ImageFont, ImageOps

from rcdh_keras.data.collection import Collection
from rcdh_keras.data.photo_files import read_photo, thumbnail
from rcdh_keras.errors import PhotoError
from rcdh_keras.evaluation.metrics import Ranking

_TILE, _GAP, _CAPTION, _AFTER_QUERY = 96, 8, 20, 16
_RESULTS = 8


def result_grid(
    ranking: Ranking, queries: Collection, gallery: Collection, rows: Sequence[int]
) -> Image.Image:
    """One line for each of the query `rows`: the query, then results with their common labels."""
    count, step = min(_RESULTS, ranking.k), _TILE + _GAP
    size = (_GAP + (count + 1) * step + _AFTER_QUERY, _GAP + len(rows) * (step + _CAPTION))
    picture = Image.new("RGB", size, "white")
    draw, font = ImageDraw.Draw(picture), ImageFont.load_default(13)

    def place(path: str, left: int, top: int, caption: str, colour: str) -> None:
        picture.paste(tile(path, _TILE), (left, top))
        draw.text((left + _TILE // 2, top + _TILE + 4), caption, colour, font, anchor="ma")

    for line, row in enumerate(rows):
        top, labels = _GAP + line * (step + _CAPTION), int(queries.labels[row].sum())
        place(queries.paths[row], _GAP, top, f"query, {labels} label{'s' * (labels != 1)}", "black")
        for rank in range(count):
            common, left = ranking.common[row, rank], _GAP + _AFTER_QUERY + (rank + 1) * step
            colour = "#146c2e" if common == labels else "#555555" if common else "#b3261e"
            place(
                gallery.paths[ranking.results[row, rank]], left, top, f"{common} in common", colour
            )
    return picture


def tile(path: str, size: int) -> Image.Image:
    """A square thumbnail; grey if the photo has gone."""
    try:
        return ImageOps.pad(thumbnail(read_photo(path), size), (size, size), color="white")
    except PhotoError:
        return Image.new("RGB", (size, size), "#dddddd")
