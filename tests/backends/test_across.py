"""JAX and PyTorch against TensorFlow. They run in a Python that has no TensorFlow."""

import json
import os
import subprocess
from pathlib import Path

import numpy as np
import pytest

import rcdh_keras as rk
from tests import samples
from tests.backbones import hub_copies

OTHER = os.environ.get("RCDH_BACKENDS_PYTHON")
pytestmark = [
    pytest.mark.skipif(not OTHER, reason="`make test-backends` runs it"),
    pytest.mark.parametrize("name", ["jax", "torch"]),
]


def on(name, *arguments, status=0):
    command, here = [OTHER, *map(str, arguments)], Path(__file__).parents[2]
    environment = os.environ | {"KERAS_BACKEND": name}
    done = subprocess.run(command, capture_output=True, text=True, env=environment, cwd=here)
    assert done.returncode == status, done.stderr[-3000:]
    return done


def test_losses_gradients_and_metrics_agree(name, tmp_path):
    from tests.backends import other_side

    other_side.losses(tmp_path)
    expected = dict(np.load(tmp_path / "losses.npz"))
    on(name, "-m", "tests.backends.other_side", "losses", tmp_path)
    found = dict(np.load(tmp_path / "losses.npz"))
    assert found.keys() == expected.keys() and sum(map(np.any, found.values())) > 500
    for case, values in expected.items():
        np.testing.assert_allclose(found[case], values, 1e-4, 1e-4, equal_nan=False, err_msg=case)


def test_what_it_trains_is_exported_on_tensorflow_with_its_codes_and_its_id(name, tmp_path):
    photos = rk.data.load(samples.write_photos(tmp_path, 60))
    hub_copies.write_dinov2(tmp_path / "dinov2")
    on(name, "-m", "tests.backends.other_side", "train", tmp_path)
    for model in ("model", "own"):
        done = samples.rcdh("export", tmp_path / f"{model}.keras", "--to", tmp_path / model)
        assert done.status == 0, done.err
    encoder, expected = rk.open_encoder(tmp_path / "model"), np.load(tmp_path / "codes.npz")
    found = encoder.encode(photos).arrays()
    assert encoder.id == expected["id"] and len(np.unique(found["code"], axis=0)) > 3
    for code in ("code", "query_code", "look_code"):
        assert np.unpackbits(found[code] ^ expected[code]).mean() < 0.002, code
    u, own = np.load(tmp_path / "own.npy"), rk.open_encoder(tmp_path / "own").encode(photos)
    assert (np.unpackbits(own.code, axis=1) == (u > 0))[np.abs(u) > 1e-3].all()


def test_the_commands_work_without_tensorflow(
    name, labels_file, small_dinov2, small_siglip, tmp_path
):
    assert "No module" in on(name, "-c", "import tensorflow", status=1).stderr

    def rcdh(*arguments, status=0):
        return on(name, "-m", "rcdh_keras", *arguments, status=status)

    flags = "--image-size 28 --epochs 6 --bits 16 --set hidden_units=16 --validation 20 --fine-tune"
    run, photo = tmp_path / "run", labels_file.with_name("007.jpg")
    done = rcdh("train", labels_file, "--weights", small_dinov2, "--out", run, *flags.split())
    assert done.stderr.count("Running on") == 1 and "Warning" not in done.stderr
    for number, (encoder, flags) in enumerate([(run, ["--look", 1]), (small_siglip, [])]):
        rcdh("index", encoder, labels_file, "--out", index := tmp_path / f"index{number}")
        search = "search", index, photo, "--json", "-k", 120, *flags
        there, here = (
            {hit["id"]: hit["distance"] for hit in json.loads(text)}
            for text in (rcdh(*search).stdout, samples.rcdh(*search).out)
        )
        # Here SigLIP may run in int8, which turns a bit now and then.
        assert there["007.jpg"] == 0 and here["007.jpg"] <= 1 < max(here.values())
    assert "needs TensorFlow" in rcdh("export", run, "--to", tmp_path / "e", status=2).stderr
