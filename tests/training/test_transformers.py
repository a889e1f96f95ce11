"""Runs on a transformer: the default backbone, scores for each patch, and cached fine-tuning."""

import json
import re
import shutil
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from PIL import Image

import rcdh_keras as rk
from rcdh_keras import cache
from rcdh_keras.data.decoding import images
from rcdh_keras.encoding.runtimes import live_model, saved_model
from rcdh_keras.encoding.saved import load_model
from rcdh_keras.models import features
from rcdh_keras.serving import int8
from rcdh_keras.serving.server_config import register
from rcdh_keras.training import resolving
from rcdh_keras.training.phases import EpochLog
from rcdh_keras.training.run import new_model
from rcdh_keras.training.settings import TrainSettings
from rcdh_keras.training.split import Split
from tests import samples
from tests.backbones.hub_copies import WIDTH
from tests.serving.servers import StandIn
from tests.serving.session_loader import SessionModel

pytestmark = [pytest.mark.slow, pytest.mark.versions]
QUICK = ["--image-size", "56", "--bits", "16", "--batch-size", "25", "--set", "hidden_units=16"]
LABEL_FIRST = ["--method", "label-first", "--set", "code_units=16", "--set", "code_steps=20"]


@pytest.fixture(scope="module")
def run(small_dinov2, labels_file, tmp_path_factory):
    out = tmp_path_factory.mktemp("patches") / "run"
    flags = [*QUICK, *LABEL_FIRST, "--epochs", 8, "--learning-rate", 0.02, "--validation", 20]
    done = samples.rcdh("train", labels_file, "--weights", small_dinov2, "--out", out, *flags)
    assert done.status == 0, done.err
    assert "Computing the features of 108 photos with dinov2" in done.err
    assert "20 validation photos search each other" in done.err
    return out


@pytest.fixture(scope="module")
def model(run):
    return load_model(run)


@pytest.fixture(scope="module")
def version(run, model):
    return rk.export(model, run.with_name("export"))


@pytest.fixture(scope="module")
def files(photos):
    return [Path(path).read_bytes() for path in photos.paths[:40]]


def test_every_runtime_gives_the_models_scores_and_maps(model, version, files, photos):
    pixels = images.decode_batch(files, 56)
    expected, maps = model.encode(pixels), model.scheme.label_maps(model.features(pixels))
    assert model.patch_grid == 4 and maps.shape == (40, 4, 4, 4) and np.std(maps) > 0.01
    session = SessionModel(version)
    assert "label_maps" not in session.run({"image_bytes": files})
    for found in (
        session.run({"image_bytes": files}, "label_maps"),
        saved_model.of_export(version).locate(files),
        rk.open_encoder(version).locate(files),
    ):
        np.testing.assert_allclose(found["label_scores"], expected["label_scores"], atol=5e-3)
        np.testing.assert_allclose(found["label_maps"], maps, atol=5e-3)
    cached = live_model.of_model(model).encode(photos.subset(slice(40)))
    np.testing.assert_allclose(cached.label_scores, expected["label_scores"], atol=0.03)


def test_tf_serving_gives_the_maps(version, files, tmp_path):
    shutil.copytree(version, tmp_path / "patches/1")
    server = StandIn(register(tmp_path / "patches").parent)
    server.start()
    try:
        expected = rk.open_encoder(version).locate(files[:3])["label_maps"]
        for protocol in ("grpc", "rest"):
            found = rk.open_encoder(server.address(protocol, "patches")).locate(files[:3])
            np.testing.assert_allclose(found["label_maps"], expected, atol=5e-3)
    finally:
        server.stop()


def test_a_colour_is_seen_in_its_own_corner(version, files, photos):
    maps = rk.open_encoder(version).locate(files)["label_maps"]
    corners = maps.reshape(40, 4, 2, 2, 2, 2).sum((3, 5)).reshape(40, 4, 4)
    rows, labels = np.nonzero(photos.labels[:40])
    assert corners[rows, labels, labels].mean() > 0.7


def test_tag_draws_a_picture_of_each_photo(version, label_export, plain_folder, tmp_path):
    command = [plain_folder, "--out", tmp_path / "tags.csv", "--draw", tmp_path / "seen"]
    assert samples.rcdh("tag", version, *command[:3]).status == 0
    plain = (tmp_path / "tags.csv").read_text()
    assert samples.rcdh("tag", version, *command).status == 0
    assert (tmp_path / "tags.csv").read_text() == plain
    pictures = sorted((tmp_path / "seen").iterdir())
    assert len(pictures) == 120 and Image.open(pictures[0]).width > 448
    assert "does not score patches" in samples.rcdh("tag", label_export, *command).err
    assert "holds other files" in samples.rcdh("tag", version, *command[:4], plain_folder).err


def test_fit_takes_images_or_all_of_the_features(small_dinov2, photos):
    backbone = rk.backbone("dinov2_small", small_dinov2, 56)
    model = rk.HashingModel(backbone, 8, 4, "label-first", patch_grid=3, code_steps=2)
    model.compile("adam")
    ((pixels, labels),) = photos.subset(slice(8)).to_dataset(8, image_size=56)
    model.fit(pixels, labels, verbose=0)
    assert np.any(model.heads[-1].logits.kernel)
    whole = model.features(pixels).numpy()
    pooled, patches = whole[:, : 2 * WIDTH], whole[:, 2 * WIDTH :].reshape(8, 9, WIDTH)
    np.testing.assert_allclose(pooled, backbone(pixels), atol=1e-5)
    np.testing.assert_allclose(patches.mean(1), pooled[:, WIDTH:], atol=1e-5)
    with pytest.raises(rk.InputError, match="patch_grid=0"):
        model.encode(pooled)


def test_many_photos_get_coarser_patches(small_dinov2, photos, model, tmp_path, monkeypatch):
    assert features.largest_grid(10**6, 384) == 3
    monkeypatch.setenv("RCDH_CACHE", str(tmp_path))
    monkeypatch.setattr(features, "MOST_BYTES", most := 120 * 5 * (WIDTH + 4))
    network = {"backbone": "dinov2_small", "weights": str(small_dinov2), "image_size": 56}
    with pytest.warns(UserWarning, match="120 photos, the 4 x 4 patches are averaged to 2 x 2"):
        coarse = new_model(TrainSettings("label-first", **network), Split.of(photos))
    assert len(live_model.of_model(model).encode(photos).code) == 120 and not cache.items()
    features.inputs_of(coarse, photos)
    (patches,) = (item for item in cache.items() if "2 x 2 patches" in item.about)
    assert 0.5 * most < patches.size < most


def test_fine_tuning_reads_each_photo_once(small_dinov2, labels_file, files, tmp_path, monkeypatch):
    monkeypatch.setenv("RCDH_CACHE", str(tmp_path / "cache"))
    flags = [*QUICK, "--epochs", 2, "--queries", 0, "--validation", 20, "--weights", small_dinov2]
    flags += ["--fine-tune", "--fine-tune-epochs", 2, "--fine-tune-rate", 0.01, "--resume"]
    with mock.patch.object(features, "share_photos", wraps=features.share_photos) as spy:
        done = samples.rcdh("train", labels_file, "--out", tmp_path / "run", *flags)
    assert done.status == 0 and [len(call[0][1]) for call in spy.call_args_list] == [120]
    tuned, frozen = load_model(tmp_path / "run"), rk.backbone("dinov2_small", small_dinov2, 56)
    moved = [
        layer.name
        for layer in frozen.layers
        if not all(map(np.array_equal, layer.weights, tuned.backbone.get_layer(layer.name).weights))
    ]
    assert moved == ["block1", "block2", "norm"]
    _, cached = features.inputs_of(tuned, rk.data.load(labels_file))
    from_files = tuned.features(images.decode_batch(files, 56))
    np.testing.assert_allclose(cached(np.arange(40)), from_files, atol=1e-2)

    def interrupt(self, epoch, logs):
        if "val_log_likelihood" in logs and epoch == 5:
            raise KeyboardInterrupt

    command = ["train", labels_file, "--out", tmp_path / "broken", *flags]
    with mock.patch.object(EpochLog, "on_epoch_end", interrupt):
        assert samples.rcdh(*command).status == 130
    resumed = samples.rcdh(*command).err
    assert re.findall(r"Epoch (.)/2.*likelihood", resumed) == ["2"]
    np.testing.assert_equal(load_model(tmp_path / "broken").get_weights(), tuned.get_weights())


def test_fine_tuning_that_harms_is_dropped(small_dinov2, labels_file, tmp_path):
    flags = [*QUICK, "--epochs", 1, "--queries", 0, "--validation", 20, "--weights", small_dinov2]
    flags += ["--fine-tune", "--fine-tune-rate", 3, "--backbone-rate", 1]
    flags += ["--mixed-precision", "bfloat16"]
    assert "stays frozen" in samples.rcdh("train", labels_file, "--out", tmp_path, *flags).err
    frozen = rk.backbone("dinov2_small", small_dinov2, 56)
    np.testing.assert_equal(load_model(tmp_path).backbone.get_weights(), frozen.get_weights())


def test_int8_for_a_transformer_is_by_dynamic_range(run, version, photos, tmp_path):
    done = samples.rcdh("export", run, "--to", tmp_path, "--int8")
    assert "int8 (dynamic range) keeps" in done.err
    ours, exact = (rk.open_encoder(one).encode(photos) for one in (tmp_path, version))
    assert 0 < np.abs(ours.label_scores - exact.label_scores).mean() < 0.02


def test_int8_that_changes_many_bits_is_refused(trained, photos, tmp_path, monkeypatch):
    changed = iter([0.4, 0.2, 0.4, 0.01])
    monkeypatch.setattr(int8, "_changed", lambda *_: next(changed))
    with pytest.raises(rk.InputError, match=r"40% \(calibrated\) and 20% \(dynamic range\)"):
        rk.export(trained, tmp_path, photos)
    assert not list(tmp_path.iterdir())
    info = json.loads((rk.export(trained, tmp_path, photos) / "assets.extra/rcdh.json").read_text())
    assert info["int8"]["kind"] == "dynamic range"


def test_without_the_hub_no_other_backbone_is_taken(labels_file, tmp_path):
    done = samples.rcdh("train", labels_file, "--out", tmp_path)
    assert done.status == 2 and "--weights FOLDER" in done.err


def test_weights_alone_choose_the_backbone_that_they_are_for(small_dinov2, small_siglip):
    due = {small_dinov2: "dinov2_small", small_siglip: "siglip2_base"}
    for weights, backbone in due.items():
        settings = TrainSettings(weights=str(weights))
        assert resolving.with_usual_backbone(settings, ["weights"], None).backbone == backbone
    with pytest.raises(rk.InputError, match="Give --backbone"):
        resolving.with_usual_backbone(TrainSettings(weights="a.h5"), ["weights"], None)


def test_a_resumed_run_keeps_its_own_backbone(run, small_dinov2, tmp_path):
    record = json.loads((shutil.copytree(run, tmp_path / "run") / "run.json").read_text())
    for stored, given, resumed in (
        ("efficientnet_lite0", None, "efficientnet_lite0"),
        ("dinov2_small", "dinov2_small", "kaggle://keras/dinov2/keras/dinov2_small/1"),
        (str(small_dinov2), str(small_dinov2), str(small_dinov2)),
    ):
        then = record | {"format_version": 2, "settings": record["settings"] | {"backbone": stored}}
        (tmp_path / "run/run.json").write_text(json.dumps(then))
        settings = TrainSettings(backbone=given) if given else TrainSettings()
        earlier = resolving.begun_with(tmp_path / "run")
        found = resolving.with_usual_backbone(settings, ["backbone"] * bool(given), earlier)
        assert found == TrainSettings(backbone=resumed)
