"""Writes codes for TensorBoard's Projector."""

import math
from pathlib import Path

import numpy as np
from PIL import Image
from tensorboard.plugins import projector

from rcdh_keras.evaluation.encoded import Encoded
from rcdh_keras.evaluation.reports.grid import has_pictures, tile

_POINTS, _TILE = 2000, 40


def write_projector(log_dir: Path, gallery: Encoded, bits: int) -> None:
    photos, folder = gallery.photos, log_dir / "projector"
    rows = np.unique(np.linspace(0, len(photos) - 1, _POINTS).astype(int))
    folder.mkdir(parents=True, exist_ok=True)
    signs = 2 * np.unpackbits(gallery.code[rows], axis=1, count=bits).astype(int) - 1
    np.savetxt(folder / "codes.tsv", signs, "%d", "\t")
    cells = [("labels", "id")]
    cells += [(", ".join(photos.labels_of(row)) or "(none)", photos.ids[row]) for row in rows]
    lines = ("\t".join(" ".join(cell.split()) for cell in line) for line in cells)
    (folder / "metadata.tsv").write_text("\n".join(lines) + "\n", "utf-8", "replace")
    config = projector.ProjectorConfig()
    codes = config.embeddings.add(tensor_name="gallery codes")
    codes.tensor_path, codes.metadata_path = "projector/codes.tsv", "projector/metadata.tsv"
    if has_pictures(photos):
        _sprite([photos.paths[row] for row in rows]).save(folder / "sprite.jpg", quality=85)
        codes.sprite.image_path = "projector/sprite.jpg"
        codes.sprite.single_image_dim.extend([_TILE, _TILE])
    projector.visualize_embeddings(str(log_dir), config)


def _sprite(paths: list[str]) -> Image.Image:
    side = math.ceil(math.sqrt(len(paths)))
    sprite = Image.new("RGB", (side * _TILE, side * _TILE), "white")
    for at, path in enumerate(paths):
        sprite.paste(tile(path, _TILE), (at % side * _TILE, at // side * _TILE))
    return sprite
