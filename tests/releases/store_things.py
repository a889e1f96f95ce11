"""A user's program, run with a release's code: `store_things.py LABELS BACKBONE OUT`.

It stores one of everything, and notes what the release answered.
"""

import json
import sys
from pathlib import Path

import numpy as np
from rcdh_keras.serving.indexing import update_index
from rcdh_keras.serving.lookup import results_for

import rcdh_keras as rk
from rcdh_keras.training.run import train
from rcdh_keras.training.run_folder import load_model
from rcdh_keras.training.settings import TrainSettings
from rcdh_keras.training.split import Split

photos, out = rk.data.load(sys.argv[1]), Path(sys.argv[3])
notes = {"package": rk.__file__}
for method in ("c-rcdh", "listwise-dual", "pca-itq"):
    folder, overrides = out / method, {"epochs": 2, "hidden_units": 16}
    settings = TrainSettings(method, 20, overrides, backbone=sys.argv[2])
    metrics = train(Split.of(photos), folder / "run", settings)
    model = load_model(folder / "run")
    encoder = rk.open_encoder(rk.export(model, folder / "export"))
    _, code, query_code = encoder.encode(photos)
    np.savez(folder / "arrays.npz", *model.get_weights(), code=code, query_code=query_code)
    notes[method] = {"id": encoder.id, "ndcg": metrics["ndcg"]}
    for address in (f"{folder}/index", f"milvus-lite:{out}/index.db/{method.replace('-', '_')}"):
        index = rk.open_index(address, encoder.bits)
        encoded, *_ = update_index(index, encoder, photos.subset(slice(100)))
        id, code, labels, file = index.get([photos.ids[0]])[0]
        assert (encoded, id, labels) == (100, photos.ids[0], photos.labels_of(0))
        notes[method][address] = results_for(index, encoder.encode_photo(file.path), 100)
(out / "notes.json").write_text(json.dumps(notes))
