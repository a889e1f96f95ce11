"""A user's program for any release: `store_an_export.py BACKBONE OUT`."""

import json
import sys
from pathlib import Path

import keras

import rcdh_keras as rk

out = Path(sys.argv[2])
rk.export(rk.HashingModel(keras.saving.load_model(sys.argv[1]), 20, 4), out / "export")
(out / "notes.json").write_text(json.dumps({"package": rk.__file__}))
