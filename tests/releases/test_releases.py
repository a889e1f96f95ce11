"""What a release stored opens today."""

import functools
import json

import keras
import numpy as np
import pytest

import rcdh_keras as rk
from rcdh_keras.library.indexing.changes import Changes
from tests import samples
from tests.releases.released_code import RELEASES, run_program

pytestmark = pytest.mark.slow
methods = pytest.mark.parametrize("method", ["c-rcdh", "listwise-dual", "pca-itq"])


@pytest.fixture(scope="module")
def store(labels_file, backbone_file, tmp_path_factory):
    inputs = labels_file, backbone_file
    return functools.cache(
        lambda release: run_program("store_things.py", release, inputs, tmp_path_factory)
    )


@pytest.fixture(scope="module", params=RELEASES)
def stored(request, store):
    return store(request.param)


@methods
def test_models_runs_and_exports_give_the_same_codes(stored, method, photos, tmp_path):
    folder, notes = stored[0] / method, stored[1][method]
    arrays = dict(np.load(folder / "arrays.npz"))
    codes = arrays.pop("code"), arrays.pop("query_code")
    model = keras.saving.load_model(folder / "run/model.keras")
    np.testing.assert_equal(model.get_weights(), list(arrays.values()))
    for address in (folder / "run", folder / "export", rk.export(model, tmp_path)):
        encoder = rk.open_encoder(address)
        assert encoder.id == notes["id"]
        encoded = encoder.encode(photos)
        np.testing.assert_equal((encoded.code, encoded.query_code), codes)


@methods
def test_a_run_is_taken_up_again(stored, method, labels_file, backbone_file):
    flags = f"--method {method} --bits 20 --epochs 2 --set hidden_units=16 --resume"
    run = stored[0] / method / "run"
    done = samples.rcdh(
        "train", labels_file, "--backbone", backbone_file, "--out", run, *flags.split()
    )
    assert f"{stored[1][method]['ndcg']:.4f}" in done.out and "Epoch" not in done.err


@methods
def test_indexes_answer_as_before_and_take_more_photos(stored, method, photos):
    answers = {name: hits for name, hits in stored[1][method].items() if "index" in name}
    assert len(answers) == 2
    for address, hits in answers.items():
        found = samples.rcdh("search", address, photos.paths[0], "-k", 100, "--json")
        paths = dict(zip(photos.ids, photos.paths, strict=True))
        assert json.loads(found.out) == [hit | {"path": paths[hit["id"]]} for hit in hits]
        encoder = rk.open_encoder(stored[0] / method / "run")
        assert rk.Library(rk.open_index(address), encoder).add(photos) == Changes(20, 100, 0, 0, 0)
        entries = rk.open_index(address).get(photos.ids)
        assert [sorted(entry.labels) for entry in entries] == list(
            map(photos.labels_of, range(120))
        )


def test_a_method_that_draws_no_batches_gives_the_last_releases_results(store):
    (then, old), (now, new) = store(RELEASES[-1]), store(None)
    np.testing.assert_equal(*(dict(np.load(out / "pca-itq/arrays.npz")) for out in (then, now)))
    assert all(old["pca-itq"][name] == new["pca-itq"][name] for name in ("id", "ndcg"))
