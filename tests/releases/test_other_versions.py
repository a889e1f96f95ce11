"""What was stored under other versions of Keras and TensorFlow opens under these."""

import json
import os
import subprocess
from pathlib import Path

import keras
import numpy as np
import pytest

import rcdh_keras as rk
from tests.samples import rcdh

OTHER = os.environ.get("RCDH_OTHER_PYTHON")
pytestmark = [
    pytest.mark.slow,
    pytest.mark.versions,
    pytest.mark.skipif(not OTHER, reason="`make test-colab` runs it"),
]


@pytest.fixture(scope="module")
def stored(labels_file, tmp_path_factory):
    out, program = tmp_path_factory.mktemp("stored"), "tests.releases.store_across_versions"
    subprocess.run(
        [OTHER, "-m", program, labels_file, out], cwd=Path(__file__).parents[2], check=True
    )
    notes = json.loads((out / "notes.json").read_text())
    assert notes["keras"] != keras.__version__
    return out, notes


def test_a_users_own_model_keeps_its_id(stored):
    assert rk.open_encoder(stored[0] / "own.keras").id == stored[1]["own"]


@pytest.mark.parametrize("kind", ["lite0", "patches", "application", "clip", "dinov2", "vectors"])
def test_runs_and_exports_still_match_their_indexes(kind, stored, photos):
    out, notes = stored
    photos = photos.with_vectors(out / "vectors.npy") if kind == "vectors" else photos
    index = rk.open_index(out / f"{kind}-index")
    assert keras.saving.load_model(out / kind / "model.keras").optimizer.built
    for address in (out / kind, out / f"{kind}-export"):
        encoder = rk.open_encoder(address)
        assert encoder.id == index.encoder.id
        codes = encoder.encode(photos, "all" if encoder.relevance else "ignore").code
        assert np.unpackbits(codes ^ [entry.code for entry in index.get(photos.ids)]).mean() < 2e-3
    for address, answer in notes[kind].items():
        assert rcdh("search", address, "--id", photos.ids[0]).out == answer
