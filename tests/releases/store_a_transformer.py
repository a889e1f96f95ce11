"""Stores a tuned DINOv2's run, export and index: `store_a_transformer.py LABELS WEIGHTS OUT`."""

import contextlib
import json
import sys
from pathlib import Path

import numpy as np

import rcdh_keras as rk
from rcdh_keras.cli.main import app

labels, weights, out = sys.argv[1], sys.argv[2], Path(sys.argv[3])
with contextlib.suppress(ImportError):  # Version 3 knew only one size.
    from rcdh_keras.backbones import dinov2

    dinov2.WIDTH, dinov2.HEADS, dinov2.BLOCKS = 32, 2, 3
flags = "--method label-first --image-size 28 --epochs 1 --queries 10 --set code_steps=10"
flags += " --set hidden_units=16 --set code_units=16 --fine-tune"
for command in (
    ["train", labels, "--weights", weights, "--out", out / "run", *flags.split()],
    ["export", out / "run", "--to", out / "export"],
    ["index", out / "export", labels, "--out", out / "index"],
):
    app(list(map(str, command)), standalone_mode=False)
encoder = rk.open_encoder(out / "export")
np.savez(out / "run/arrays.npz", **encoder.encode(rk.data.load(labels)).arrays())
ndcg = json.loads((out / "run/metrics.json").read_text())["ndcg"]
notes = {"package": rk.__file__, "run": {"id": encoder.id, "ndcg": ndcg}}
(out / "notes.json").write_text(json.dumps(notes))
