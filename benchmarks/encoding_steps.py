"""Where the time from a photo's file to its code goes, on one core.

Usage: python -m benchmarks.encoding_steps EXPORT... DATA
"""

import sys
from pathlib import Path

from rcdh_keras.serving.lite import file_of
from rcdh_keras.serving.versions import read_info

import rcdh_keras as rk
from benchmarks.encoding import enlarged
from benchmarks.measuring import side_by_side
from rcdh_keras.backbones.litert.lite_network import LiteNetwork
from rcdh_keras.data.decoding import photo_files, pixels

COUNT, ROUNDS = 8, 7


def steps(version: Path, paths: list[str]) -> dict[str, float]:
    """The milliseconds of each, for a photo."""
    info = read_info(version)
    size = info["image_size"], info["decoder_version"]
    backbone, head = (LiteNetwork(file_of(version, n).read_bytes()) for n in ("backbone", "head"))
    files = list(map(photo_files.read_photo, paths))
    large, images = list(map(enlarged, files)), [pixels.decode(file, *size)[None] for file in files]
    features = [backbone(image)["features"] for image in images]
    seconds = side_by_side(
        ROUNDS,
        reading=lambda: list(map(photo_files.read_photo, paths)),
        decoding=lambda: [pixels.decode(file, *size) for file in files],
        decoding_12_megapixels=lambda: [pixels.decode(file, *size) for file in large],
        backbone=lambda: list(map(backbone, images)),
        head=lambda: list(map(head, features)),
    )
    return {step: round(1000 * taken / len(paths), 2) for step, taken in seconds.items()}


if __name__ == "__main__":
    paths = list(rk.data.load(sys.argv[-1]).paths[:COUNT])
    for export in sys.argv[1:-1]:
        print(export, steps(Path(rk.open_encoder(export).location), paths))
