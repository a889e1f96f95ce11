"""Quality against photos a second, for backbones and image sizes.

Usage: python -m benchmarks.backbones TRAIN QUERIES GALLERY OUT NAME:SIZE...

Each row trains `label-first` into OUT, where a finished run is kept, and times its export.
"""

import functools
import sys
from pathlib import Path

import numpy as np

import rcdh_keras as rk
from benchmarks.encoding import in_batches
from benchmarks.measuring import side_by_side
from rcdh_keras.encoding.saved import load_model
from rcdh_keras.training.run import train
from rcdh_keras.training.settings import TrainSettings
from rcdh_keras.training.split import Split

TIMED, ROUNDS = 32, 5

if __name__ == "__main__":
    split, out = Split.of(*map(rk.data.load, sys.argv[1:4])), Path(sys.argv[4])
    files = [Path(path).read_bytes() for path in split.queries.paths[:TIMED]]
    scores, timed = {}, {}
    for row in sys.argv[5:]:
        name, _, size = row.rpartition(":")
        folder = out / f"{Path(name).name}-{size}"
        settings = TrainSettings(
            "label-first", backbone=name, image_size=int(size), backbone_tokens="auto"
        )
        metrics = train(split, folder / "run", settings, resume=True)
        scores[row] = np.round([metrics["ndcg"], metrics["with_tags"]["ndcg"]], 3)
        if not (folder / "export/1").exists():
            rk.export(load_model(folder / "run"), folder / "export")
        timed[row] = functools.partial(in_batches, rk.open_encoder(folder / "export").run, files)
    print("| Backbone | NDCG@100 | With tags | Photos a second |")
    for row, seconds in side_by_side(ROUNDS, **timed).items():
        print(f"| {row} | {scores[row][0]} | {scores[row][1]} | {len(files) / seconds:.0f} |")
