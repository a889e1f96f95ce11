"""Stores a run, an export and indexes of each kind: `store_across_versions.py LABELS OUT`."""

import json
import sys
from pathlib import Path

import keras
import numpy as np

import rcdh_keras as rk
from tests import samples
from tests.backbones.hub_copies import write_dinov2
from tests.backbones.presets import write_preset

labels, out = sys.argv[1], Path(sys.argv[2])
photos = rk.data.load(labels)
np.save(out / "vectors.npy", np.random.default_rng(0).normal(size=(len(photos), 12)))
LABEL_FIRST = ["--method", "label-first", "--set", "code_steps=10"]
KINDS = {
    "lite0": ["--backbone", "efficientnet_lite0", "--image-size", 32, *LABEL_FIRST],
    "patches": ["--weights", write_dinov2(out / "weights"), "--image-size", 28, *LABEL_FIRST],
    "application": ["--backbone", "MobileNetV3Small", "--weights", "none", "--image-size", 32],
    "clip": ["--backbone", write_preset("CLIP", out / "clip-preset")],
    "dinov2": ["--backbone", write_preset("DINOV2", out / "dinov2-preset")],
    "vectors": ["--vectors", out / "vectors.npy", "--method", "listwise-dual"],
}


def rcdh(*arguments):
    done = samples.rcdh(*arguments)
    assert done.status == 0, done.err
    return done.out


notes = {"keras": keras.__version__}
for kind, flags in KINDS.items():
    run, export, data = (
        out / kind,
        out / f"{kind}-export",
        [labels, *flags[:2] * (kind == "vectors")],
    )
    rcdh(
        "train", labels, "--out", run, "--epochs=1", "--set=hidden_units=16", "--queries=0", *flags
    )
    rcdh("export", run, "--to", export)
    notes[kind] = {}
    for index in (f"{run}-index", f"milvus-lite:{out}/index.db/{kind}"):
        rcdh("index", export, *data, "--out", index)
        notes[kind][index] = rcdh("search", index, "--id", photos.ids[0])

# A user's own model, whose file has no place for its id.
images = keras.Input((32, 32, 3))
stock = keras.applications.MobileNetV3Small((32, 32, 3), include_top=False, weights=None)
own = keras.Model(images, rk.layers.HashHead(16, 8)(stock(images - 1)[:, 0, 0]))
own.save(out / "own.keras")
notes["own"] = rk.open_encoder(own).id
(out / "notes.json").write_text(json.dumps(notes))
