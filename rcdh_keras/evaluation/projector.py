"""Writes codes for TensorBoard's Projector."""

import math
from pathlib import Path

import numpy as np
from PIL import Image
from tensorboard.plugins import projector

from rcdh_keras.evaluation.encoded import Encoded
from rcdh_keras.evaluation.grid import tile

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
    side = math.ceil(math.sqrt(len(rows)))
    sprite = Image.new("RGB", (side * _TILE, side * _TILE), "white")
    for at, row in enumerate(rows):
        sprite.paste(tile(photos.paths[row], _TILE), (at % side * _TILE, at // side * _TILE))
    sprite.save(folder / "sprite.jpg", quality=85)
    config = projector.ProjectorConfig()
    codes = config.embeddings.add(tensor_name="gallery codes")
    codes.tensor_path, codes.metadata_path = "projector/codes.tsv", "projector/metadata.tsv"
    codes.sprite.image_path = "projector/sprite.jpg"
    codes.sprite.single_image_dim.extend([_TILE, _TILE])
    projector.visualize_embeddings(str(log_dir), config)
