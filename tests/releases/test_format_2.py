"""What came with format 2: label scores, int8, vectors, uploads and look codes."""

import warnings

import keras
import numpy as np
import pytest

import rcdh_keras as rk
from tests import samples
from tests.releases.released_code import RELEASES, run_program
from tests.releases.store_more_things import KINDS, answers

pytestmark = pytest.mark.slow
kinds = pytest.mark.parametrize("kind", KINDS)


@pytest.fixture(scope="module", params=RELEASES[1:])
def stored(request, labels_file, backbone_file, tmp_path_factory):
    inputs = labels_file, backbone_file
    return run_program("store_more_things.py", request.param, inputs, tmp_path_factory)


@pytest.fixture
def inputs(kind, stored, photos):
    return photos.with_vectors(stored[0] / "vectors.npy") if kind == "vectors" else photos


@kinds
def test_models_and_exports_open_whole_and_without_a_warning(kind, stored, inputs, tmp_path):
    folder, notes = stored[0] / kind, stored[1][kind]
    arrays = dict(np.load(folder / "arrays.npz"))
    with warnings.catch_warnings(action="error", category=UserWarning):
        model = keras.saving.load_model(folder / "run/model.keras")
    weights = [arrays.pop(name) for name in list(arrays) if name.startswith("arr_")]
    np.testing.assert_equal(model.get_weights(), weights)
    for address in (
        folder / "export",
        rk.export(model, tmp_path, inputs if kind == "int8" else None),
    ):
        encoder = rk.open_encoder(address)
        assert encoder.id == notes["id"] and encoder.predicts_labels == (kind == "label-first")
        assert encoder.asymmetric == (kind != "vectors")
        np.testing.assert_equal(encoder.encode(inputs).arrays(), arrays)


@kinds
def test_a_run_is_taken_up_and_scored_again(kind, stored, labels_file, backbone_file):
    (method, overrides), run = KINDS[kind], stored[0] / kind / "run"
    flags = f"--method {method} --bits 20 --epochs 2 --set hidden_units=16 --resume".split()
    flags += [f"--set={name}={value}" for name, value in overrides.items()]
    flags += [
        f"--vectors={stored[0]}/vectors.npy" if kind == "vectors" else f"--backbone={backbone_file}"
    ]
    for done in (
        samples.rcdh("train", labels_file, "--out", run, *flags),
        samples.rcdh("evaluate", run),
    ):
        assert f"{stored[1][kind]['ndcg']:.4f}" in done.out and not done.err


@kinds
def test_libraries_answer_as_before_and_take_changes(kind, stored, inputs):
    libraries = stored[1][kind]["libraries"]
    assert len(libraries) == 2
    for address, then in libraries.items():
        library = rk.Library(address, images=stored[0] / kind)
        assert answers(library, kind, inputs) == then
        assert library.add(inputs.subset(slice(100, None))).encoded == 20
        library.relabel(inputs.ids[2], ["green"])
        library.relabel(inputs.ids[2], ["blue", "red"])
        now = answers(library, kind, inputs)["stored"]
        assert {id: now[id] for id in then["stored"]} == then["stored"]
        library.relabel(inputs.ids[2], ["green"])
        library.add(inputs)
        library.restore_labels()
        assert library.entry(inputs.ids[2]).labels == ["green"]
