"""KerasHub backbones, against KerasHub's own output. All presets are small and random."""

import json
import shutil
from pathlib import Path

import keras
import numpy as np
import pytest

import rcdh_keras as rk
from rcdh_keras.data.decoding import images
from rcdh_keras.encoding.saved import load_model
from rcdh_keras.models.identity import encoder_id
from tests import samples
from tests.backbones.test_frozen import assert_loaded_as_frozen_as_saved
from tests.samples import SIZE

pytestmark = pytest.mark.slow
FAMILIES = ["CLIP", "SigLIP", "DINOV2", "DINOV3", "ViT", "ResNet"]
PIXELS = np.random.default_rng(0).integers(0, 256, (3, SIZE, SIZE, 3)).astype("float32")
LOADER = Path(__file__).parents[1] / "serving/session_loader.py"


@pytest.fixture(scope="module")
def presets():
    from tests.backbones import presets  # Importing KerasHub takes seconds.

    return presets


@pytest.fixture(scope="module")
def folder_of(presets, tmp_path_factory):
    root = tmp_path_factory.mktemp("presets")
    return lambda name: (
        root / name if (root / name).exists() else presets.write_preset(name, root / name)
    )


def features(backbone, pixels=PIXELS):
    return rk.HashingModel(backbone, 8, 2).features(pixels).numpy()


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.versions
def test_the_embedding_is_kerashubs(family, presets, folder_of):
    expected = presets.hub_embedding(family, folder_of(family), PIXELS)
    assert expected.std(axis=0).mean() > 1e-3
    backbone = rk.backbone(folder_of(family), tokens=None)
    np.testing.assert_allclose(features(backbone), expected, atol=1e-4)
    assert not backbone.trainable_weights
    assert not any("text" in weight.path for weight in backbone.weights)


@pytest.mark.parametrize("family", FAMILIES)
def test_training_fine_tuning_and_export(family, folder_of, labels_file, photos, tmp_path):
    flags = "--method label-first --bits 16 --epochs 1 --set hidden_units=16 --set code_units=16 "
    flags += "--set code_steps=10 --fine-tune --fine-tune-epochs 1 --fine-tune-blocks 1 --queries 0"
    run = tmp_path / "run"
    done = samples.rcdh(
        "train", labels_file, "--backbone", folder_of(family), "--out", run, *flags.split()
    )
    assert done.status == 0, done.err
    model, frozen = load_model(run), rk.backbone(folder_of(family))
    assert model.patch_grid == (4 if family in ("DINOV2", "DINOV3", "ViT") else 0)
    pairs = zip(frozen.get_weights(), model.backbone.get_weights(), strict=True)
    moved = [not np.array_equal(*pair) for pair in pairs]
    assert 0.05 < np.mean(moved) < 0.7 and not moved[0]

    version, paths = rk.export(model, tmp_path / "export"), photos.paths[:20]
    samples.python(LOADER, version, tmp_path / "served.npz", *paths)
    served = np.load(tmp_path / "served.npz")
    expected = model.encode(images.decode_batch([Path(p).read_bytes() for p in paths], SIZE))
    np.testing.assert_allclose(served["label_scores"], expected["label_scores"], atol=1e-4)
    np.testing.assert_equal(served["code"], expected["code"])
    assert len(np.unique(served["look_code"], axis=0)) > 10
    assert served["encoder_id"][0] == encoder_id(load_model(run))


@pytest.mark.parametrize("family", ["DINOV2", "DINOV3"])
def test_dino_takes_other_sizes(family, presets, folder_of):
    pixels = PIXELS[:, :24, :24]
    expected = presets.hub_embedding(family, folder_of(family), pixels, image_shape=(24, 24, 3))
    found = features(rk.backbone(folder_of(family), image_size=24, tokens=None), pixels)
    np.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.mark.parametrize("family", ["CLIP", "ViT", "ResNet"])
def test_a_loaded_preset_trains_what_the_saved_one_did(family, folder_of, tmp_path):
    assert_loaded_as_frozen_as_saved(rk.backbone(folder_of(family)), tmp_path)


def test_a_wholly_fine_tuned_dinov2_is_saved_as_it_is(folder_of, tmp_path):
    model = rk.HashingModel(rk.backbone(folder_of("DINOV2")), 8, 3, hidden_units=8)
    model.unfreeze(rate=1)
    model.compile(keras.optimizers.Adam(0.05))
    model.fit(PIXELS, np.eye(3), verbose=0)
    before = encoder_id(model)
    model.save(tmp_path / "model.keras")
    assert encoder_id(model) == before == encoder_id(load_model(tmp_path / "model.keras"))


def test_tokens_can_be_averaged(presets, folder_of):
    model = presets.models.Backbone.from_preset(str(folder_of("ViT")))
    expected = np.mean(model((PIXELS / 255 - presets.MEAN) / presets.DEVIATION), axis=1)
    found = features(rk.backbone(folder_of("ViT"), tokens="mean"))
    np.testing.assert_allclose(found, expected, atol=1e-4)
    with pytest.warns(UserWarning, match=r"does not scale its pixels.*rk.backbone\(PRESET\)"):
        rk.HashingModel(model, 8, 2)


def test_the_class_token_can_be_joined_by_the_patches_without_the_registers(presets, folder_of):
    model = presets.models.Backbone.from_preset(str(folder_of("DINOV2")))
    tokens = np.asarray(model({"images": (PIXELS / 255 - presets.MEAN) / presets.DEVIATION}))
    expected = np.hstack([tokens[:, 0], tokens[:, 3:].mean(axis=1)])
    for how in ("both", "auto"):
        found = features(rk.backbone(folder_of("DINOV2"), tokens=how))
        np.testing.assert_allclose(found, expected, atol=1e-4)


def test_a_large_size_that_nobody_chose_is_named(folder_of, monkeypatch):
    monkeypatch.setattr("rcdh_keras.backbones.hub._LARGE_SIZE", 16)
    with pytest.warns(UserWarning, match="runs at its own 32 pixels.*--image-size"):
        rk.backbone(folder_of("DINOV3"))


@pytest.mark.versions
def test_each_failure_gets_its_own_advice(presets, tmp_path):
    (tmp_path / "config.json").write_text('{"model_type": "resnet"}')
    for name, advice in {
        tmp_path: "does not support this kind of model.*--vectors",
        "hf://someone/vit@v2": "hf download someone/vit --revision v2",
        "hf://someone/vit": "HF_HUB_OFFLINE is set",
    }.items():
        with pytest.raises(rk.InputError, match=advice) as refusal:
            rk.backbone(name)
        assert "Without a network" not in str(refusal.value)


def test_our_dinov2_is_kerashubs(presets, small_dinov2):
    pixels = np.random.default_rng(0).uniform(0, 255, (2, 42, 42, 3)).astype("float32")
    theirs = rk.backbone(small_dinov2, image_size=42, tokens="both")
    ours = rk.backbone("dinov2_small", small_dinov2, 42)
    np.testing.assert_allclose(ours(pixels), theirs(pixels), atol=2e-3)


@pytest.mark.versions
def test_a_transformers_folder_and_its_address(presets, tmp_path, monkeypatch):
    import huggingface_hub

    folder = presets.write_transformers_vit(tmp_path / "vit")
    model = presets.models.Backbone.from_preset(str(folder))
    expected = model((PIXELS / 255 - presets.MEAN) / presets.DEVIATION)[:, 0]
    np.testing.assert_allclose(features(rk.backbone(folder, tokens=None)), expected, atol=1e-4)

    def download(repo_id, filename):
        if repo_id != "someone/vit" or not (folder / filename).exists():
            raise huggingface_hub.errors.EntryNotFoundError(filename)
        return str(folder / filename)

    monkeypatch.setattr(huggingface_hub, "hf_hub_download", download)
    np.testing.assert_allclose(
        features(rk.backbone("hf://someone/vit", tokens="first")), expected, atol=1e-4
    )
    (folder / "preprocessor_config.json").unlink()
    for name in (folder, "hf://someone/vit"):
        with pytest.raises(rk.InputError, match="does not say how its pixels are scaled"):
            rk.backbone(name)


def test_a_preset_by_its_name(presets, folder_of, monkeypatch):
    import kagglehub

    def download(handle, path):
        assert "clip_vit_base_patch32" in handle
        if not (folder_of("CLIP") / path).exists():
            raise FileNotFoundError(path)
        return str(folder_of("CLIP") / path)

    monkeypatch.setattr(kagglehub, "model_download", download)
    expected = presets.hub_embedding("CLIP", folder_of("CLIP"), PIXELS)
    np.testing.assert_allclose(features(rk.backbone("clip_vit_base_patch32")), expected, atol=1e-4)
    with pytest.raises(rk.InputError, match=r"no backbone.*such as .*clip_vit_base_patch32"):
        rk.backbone("clip_vit_base_32")

    def offline(handle, path):
        raise ConnectionError("no route")

    monkeypatch.setattr(kagglehub, "model_download", offline)
    with pytest.raises(rk.InputError, match=r"could not load.*no route.*give its folder"):
        rk.backbone("clip_vit_base_patch32")


def test_what_a_preset_cannot_do_is_refused(folder_of, tmp_path):
    with pytest.raises(rk.InputError, match="takes only 32 pixels"):
        rk.backbone(folder_of("CLIP"), image_size=64)
    with pytest.warns(UserWarning, match="patches of 8 pixels, so the image size is 32"):
        assert rk.backbone(folder_of("DINOV3"), image_size=30).input_shape[1] == 32
    with pytest.raises(rk.InputError, match="Leave out alpha"):
        rk.backbone(folder_of("ViT"), alpha=0.5)
    bare = shutil.copytree(folder_of("ViT"), tmp_path / "bare")
    (bare / "image_converter.json").unlink()
    with pytest.raises(rk.InputError, match=r"how its pixels are scaled.*save_to_preset"):
        rk.backbone(bare)


def test_mixed_precision_exports_float32(folder_of, labels_file, tmp_path):
    flags = "--bits 16 --epochs 1 --set hidden_units=16 --mixed-precision bfloat16 --queries 0"
    run = tmp_path / "run"
    done = samples.rcdh(
        "train", labels_file, "--backbone", folder_of("DINOV3"), "--out", run, *flags.split()
    )
    assert done.status == 0, done.err
    assert json.loads((run / "run.json").read_text())["settings"]["image_size"] is None
    version = rk.export(load_model(run), tmp_path / "export")
    assert b"bfloat16" not in (version / "saved_model.pb").read_bytes()
