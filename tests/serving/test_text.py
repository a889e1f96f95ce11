"""Runs on SigLIP, and exports with a text tower."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import rcdh_keras as rk
from rcdh_keras.backbones import freezing
from rcdh_keras.encoding.runtimes import pretrained as as_it_is
from rcdh_keras.encoding.runtimes import saved_model
from rcdh_keras.encoding.saved import load_model
from rcdh_keras.serving.server_config import register
from tests import samples
from tests.serving.servers import StandIn
from tests.serving.session_loader import SessionModel

pytestmark = [pytest.mark.slow, pytest.mark.versions]
TEXTS = ["a red bus", "two dogs", "猫"]
QUICK = ["--bits", 16, "--epochs", 2, "--set", "hidden_units=16", "--validation", 20]


@pytest.fixture(scope="module", autouse=True)
def as_if_large():
    """So that weights lie in variables and LiteRT gets pieces, as with the real model."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(freezing, "_LARGE_BYTES", 60_000)
        patch.setattr("rcdh_keras.backbones.litert.lite_conversion._BYTES_A_PIECE", 50_000)
        yield


@pytest.fixture(scope="module")
def run(small_siglip, labels_file, tmp_path_factory):
    out = tmp_path_factory.mktemp("siglip") / "run"
    flags = [*QUICK, "--method", "label-first", "--set", "code_units=16", "--set", "code_steps=20"]
    done = samples.rcdh("train", labels_file, "--weights", small_siglip, "--out", out, *flags)
    assert done.status == 0, done.err
    return out


@pytest.fixture(scope="module")
def version(run):
    done = samples.rcdh("export", run, "--to", run.with_name("export"))
    assert "It encodes texts too" in done.err
    return Path(done.out.strip())


@pytest.fixture(scope="module")
def files(photos):
    return [Path(path).read_bytes() for path in photos.paths[:4]]


@pytest.fixture(scope="module")
def due(small_siglip, files):
    untrained = as_it_is.of_name(str(small_siglip), int8=False)
    return (
        untrained.run(files)["image_vector"],
        untrained.encode_text(TEXTS),
        untrained.text_logit(),
    )


def assert_gives(encoder, files, due, tolerance=1e-4, text_tolerance=0.05):
    """On LiteRT, the text tower is in int8."""
    np.testing.assert_allclose(encoder.run(files)["image_vector"], due[0], atol=tolerance)
    np.testing.assert_allclose(encoder.encode_text(TEXTS), due[1], atol=text_tolerance)
    assert encoder.text_logit() == pytest.approx(due[2])


def test_every_runtime_gives_the_pretrained_models_vectors(run, version, files, due):
    for encoder in (*map(rk.open_encoder, (version, run)), saved_model.of_export(version)):
        assert_gives(encoder, files, due)
        assert encoder.locate(files)["label_maps"].shape == (4, 4, 3, 3)


def test_a_session_encodes_token_ids(version, files, due):
    session, ids = SessionModel(version), rk.open_encoder(version)._text_tower.token_ids(TEXTS)
    texts = session.run({"token_ids": ids}, "text")["text_vector"]
    np.testing.assert_allclose(texts, due[1], atol=1e-4)
    photos = session.run({"image_bytes": files})["image_vector"]
    np.testing.assert_allclose(photos, due[0], atol=1e-4)


def test_a_client_of_tf_serving_needs_no_files(version, files, due, tmp_path):
    shutil.copytree(version, tmp_path / "photos/1")
    server = StandIn(register(tmp_path / "photos").parent)
    server.start()
    try:
        for protocol in ("grpc", "rest"):
            remote = rk.open_encoder(server.address(protocol, "photos"))
            assert_gives(remote, files, due, text_tolerance=1e-4)
    finally:
        server.stop()


def test_photos_do_not_need_the_text_tower_and_its_damage_is_named(version, files, tmp_path):
    copy = shutil.copytree(version, tmp_path / "1")
    (copy / "assets.extra/text_tokens.npy").write_bytes(b"")
    encoder = rk.open_encoder(copy)
    assert len(encoder.run(files)["code"]) == 4
    with pytest.raises(rk.InputError, match=r"text_tokens\.npy is damaged"):
        encoder.encode_text(TEXTS)


def test_one_box_takes_what_was_learnt_and_any_other_text(version, plain_folder, photos, tmp_path):
    (library := rk.Library(tmp_path, version)).add(plain_folder)
    encoder, paths = library.encoder, [Path(path) for path in photos.paths]
    outputs = encoder.run([path.read_bytes() for path in paths])
    red, cosines = (
        outputs["label_scores"][:, 2],
        outputs["image_vector"] @ encoder.encode_text("bus")[0],
    )
    for text, scores in (("red", red), ("bus", cosines)):
        found = [photos.ids.index(one["id"]) for one in library.search(text=text)]
        np.testing.assert_allclose(scores[found], np.sort(scores)[:-11:-1], atol=1e-3)
    assert library.understand("red, no bus").texts == ["bus"]
    assert len(library.search(paths[0], text="red, a bus", k=3)) == 3
    program = f"""if True:
        import sys, rcdh_keras as rk
        (library := rk.Library({str(tmp_path)!r})).search(text="bus")
        print("tensorflow" in sys.modules, library.encoder.runtime._backbone._network.name)
    """
    assert samples.python("-c", program).stdout == "False backbone.tflite\n"


def test_int8_has_both_towers(run, files, due, photos, tmp_path):
    encoder = rk.open_encoder(rk.export(load_model(run), tmp_path, photos.subset(slice(32))))
    assert_gives(encoder, files, due, tolerance=0.05)
    assert np.abs(encoder.encode_text(TEXTS) - due[1]).max() > 1e-4


def test_a_missing_text_tower_is_said_and_changes_no_code(run, version, small_siglip, tmp_path):
    away = small_siglip.rename(tmp_path / "away")
    try:
        with pytest.warns(UserWarning, match="cannot encode text.*has no model.safetensors"):
            encoder = rk.open_encoder(rk.export(load_model(run), tmp_path / "export"))
    finally:
        away.rename(small_siglip)
    assert encoder.id == rk.open_encoder(version).id and not encoder.text_width


def test_fine_tuning_gives_up_the_text_tower(small_siglip, labels_file, tmp_path):
    flags = [
        *QUICK,
        "--queries",
        0,
        "--fine-tune",
        "--fine-tune-blocks",
        1,
        "--fine-tune-rate",
        0.01,
    ]
    done = samples.rcdh("train", labels_file, "--backbone", small_siglip, "--out", tmp_path, *flags)
    assert done.status == 0, done.err
    assert json.loads((tmp_path / "metrics.json").read_text())["tuning"]["kept"]
    with pytest.warns(UserWarning, match="was fine-tuned.*cannot encode text"):
        assert not rk.open_encoder(rk.export(load_model(tmp_path), tmp_path / "export")).text_width
