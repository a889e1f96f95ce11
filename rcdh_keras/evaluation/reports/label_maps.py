"""Suggests tags, and draws where in each photo they were seen."""

import re
import textwrap
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from rcdh_keras import storage
from rcdh_keras.data.batches import Batch, gathered, share_photos
from rcdh_keras.data.collection import Collection, require_inputs
from rcdh_keras.data.decoding.photo_files import read_photo, thumbnail
from rcdh_keras.data.labelling.labels import Sparse
from rcdh_keras.encoding.encoder import Encoder
from rcdh_keras.errors import InputError, require_number
from rcdh_keras.models.tags import suggested
from rcdh_keras.outputs import Outputs

_SUFFIX = ".seen.jpg"
_SIDE, _GAP, _CAPTION, _COLUMNS, _MOST_LABELS = 224, 8, 24, 4, 11
_GLOW, _STRONGEST = np.array([255, 140, 0]), 0.75


def tag_and_draw(
    encoder: Encoder, photos: Collection, threshold: float, folder: Path, outputs: Outputs
) -> Collection:
    """As `encoder.suggest_tags`. Each photo also gets a picture in `folder`, in the same pass."""
    names = encoder.require_label_maps()
    require_inputs(photos, 0, "The encoder")
    require_number("threshold", threshold, 0, 1)
    ours = [file for file in folder.glob(f"*{_SUFFIX}") if file.is_file()]
    if folder.is_file() or len(ours) < len(list(folder.glob("[!.]*"))):
        raise InputError(f"{folder} holds other files. Give --draw a new or empty folder.")
    if not len(photos):
        raise InputError("The collection is empty, so there is nothing to tag.")
    outputs.require_replaceable(ours)
    for file in ours:  # They would pass for pictures of these tags.
        file.unlink()

    def drawn(batch: Batch) -> Batch:
        if not batch.rows:
            return batch
        scores, maps = batch.outputs["label_scores"], batch.outputs["label_maps"]
        tags = suggested(scores, threshold)
        for at, row in enumerate(batch.rows):
            surest = np.argsort(-scores[at], kind="stable")[: min(tags[at].sum(), _MOST_LABELS)]
            seen = {f"{names[label]} {scores[at, label]:.0%}": maps[at, label] for label in surest}
            stem = re.sub(r"[^\w-]", "_", Path(photos.paths[row]).stem)[:48]
            name = f"{row + 1:0{len(str(len(photos)))}}-{stem}{_SUFFIX}"
            with storage.replacing(folder / name) as partial:
                picture(photos.paths[row], seen).save(partial, "JPEG", quality=88)
            outputs.note_written(folder / name)
        return batch._replace(outputs={"tags": Sparse(tags)})

    rows, found, _ = gathered(map(drawn, share_photos(encoder.locate, photos.paths, "Tagging")))
    return photos.subset(rows).with_suggested(found["tags"], names, encoder.id)


def picture(path: str, maps: dict[str, np.ndarray]) -> Image.Image:
    """The photo, and for each caption a grey copy that glows where its map is high."""
    photo = thumbnail(read_photo(path), _SIDE).convert("RGB")
    scale = _SIDE / max(photo.size)
    photo = photo.resize([max(round(side * scale), 1) for side in photo.size])
    tiles = {"" if maps else "no tags": photo} | {text: _lit(photo, maps[text]) for text in maps}
    across, down = _SIDE + _GAP, photo.height + _CAPTION + _GAP
    size = _GAP + min(len(tiles), _COLUMNS) * across, _GAP + -(-len(tiles) // _COLUMNS) * down
    page = Image.new("RGB", size, "white")
    draw, font = ImageDraw.Draw(page), _font()
    for number, (text, tile) in enumerate(tiles.items()):
        left, top = _GAP + number % _COLUMNS * across, _GAP + number // _COLUMNS * down
        page.paste(tile, (left + (_SIDE - tile.width) // 2, top))
        line = " ".join(textwrap.wrap(text, 28, max_lines=1, placeholder="..."))
        draw.text((left + _SIDE // 2, top + tile.height + 4), line, "black", font, anchor="ma")
    return page


def _lit(photo: Image.Image, shares: np.ndarray) -> Image.Image:
    coarse = Image.fromarray(np.sqrt(shares / shares.max(), dtype=np.float32))
    light = np.asarray(coarse.resize(photo.size, Image.Resampling.BICUBIC)).clip(0, 1)[..., None]
    grey = 30 + 0.65 * np.asarray(photo.convert("L"))[..., None]
    return Image.fromarray((grey + _STRONGEST * light * (_GLOW - grey)).astype(np.uint8))


def _font() -> ImageFont.FreeTypeFont:
    """Matplotlib's, which unlike Pillow's own has accents, Greek and Cyrillic."""
    import matplotlib

    return ImageFont.truetype(Path(matplotlib.get_data_path(), "fonts/ttf/DejaVuSans.ttf"), 14)
