"""A user's program, run with a release's code: `store_things.py LABELS BACKBONE OUT`.

It stores one of everything, and notes what the release answered.
"""

import json
import sys
from pathlib import Path

import keras
import numpy as np

import rcdh_keras as rk
from tests.releases.any_release import rcdh, train, write_notes

labels, out, notes = Path(sys.argv[1]), Path(sys.argv[3]), {}
photos = rk.data.load(labels)
(out / "first.csv").write_text("\n".join(labels.read_text().splitlines()[:101]))
for method in ("c-rcdh", "listwise-dual", "pca-itq"):
    folder = out / method
    ndcg = train(labels, folder / "run", method, "--backbone", sys.argv[2])
    model = keras.saving.load_model(folder / "run/model.keras")
    encoder = rk.open_encoder(export := rk.export(model, folder / "export"))
    encoded = encoder.encode(photos)
    codes = {"code": encoded.code, "query_code": encoded.query_code}
    np.savez(folder / "arrays.npz", *model.get_weights(), **codes)
    notes[method] = {"id": encoder.id, "ndcg": ndcg}
    for address in (f"{folder}/index", f"milvus-lite:{out}/index.db/{method.replace('-', '_')}"):
        rcdh("index", export, out / "first.csv", "--images", labels.parent, "--out", address)
        found = rcdh("search", address, photos.paths[0], "-k", 100, "--json")
        notes[method][address] = json.loads(found)
write_notes(out, notes)
