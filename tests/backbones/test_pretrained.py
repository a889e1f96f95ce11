"""DINOv2, and where the weights of our own networks come from."""

import shutil

import keras
import numpy as np
import pytest
from matplotlib import cbook
from PIL import Image
from safetensors.numpy import load_file, save_file
from scipy import special

import rcdh_keras as rk
from rcdh_keras.backbones import transformer_weights
from tests.backbones import hub_copies
from tests.backbones.hub_copies import BLOCKS, HEADS, WIDTH

PIXELS = np.random.default_rng(0).uniform(0, 255, (2, 42, 42, 3)).astype("float32")


def tokens_by_numpy(weights, photo):
    def dense(x, name):
        return x @ weights[f"{name}.weight"].reshape(-1, x.shape[1]).T + weights[f"{name}.bias"]

    def norm(x, name):
        x = (x - x.mean(1, keepdims=True)) / np.sqrt(x.var(1, keepdims=True) + 1e-6)
        return x * weights[f"{name}.weight"] + weights[f"{name}.bias"]

    x = (photo / 255 - [0.485, 0.456, 0.406]) / [0.229, 0.224, 0.225]
    x = x.reshape(3, 14, 3, 14, 3).transpose(0, 2, 4, 1, 3).reshape(9, -1)
    x = [weights["embeddings.cls_token"][0], dense(x, "embeddings.patch_embeddings.projection")]
    x = np.vstack(x) + weights["embeddings.position_embeddings"][0]
    for at in (f"encoder.layer.{number}" for number in range(BLOCKS)):
        q, k, v = (
            dense(norm(x, f"{at}.norm1"), f"{at}.attention.attention.{part}").reshape(10, HEADS, -1)
            for part in ("query", "key", "value")
        )
        shares = special.softmax(np.einsum("ihd,jhd->hij", q, k) / (WIDTH / HEADS) ** 0.5, 2)
        mixed = np.einsum("hij,jhd->ihd", shares, v).reshape(10, -1)
        x += dense(mixed, f"{at}.attention.output.dense") * weights[f"{at}.layer_scale1.lambda1"]
        h = dense(norm(x, f"{at}.norm2"), f"{at}.mlp.fc1")
        x += dense(h * special.ndtr(h), f"{at}.mlp.fc2") * weights[f"{at}.layer_scale2.lambda1"]
    return norm(x, "layernorm")


def test_dinov2_gives_the_class_token_and_the_mean_of_the_patches(small_dinov2):
    tokens = np.array(
        [tokens_by_numpy(load_file(small_dinov2 / "model.safetensors"), x) for x in PIXELS]
    )
    both = np.hstack([tokens[:, 0], tokens[:, 1:].mean(1)])
    for how, expected in {None: both, "both": both, "first": tokens[:, 0]}.items():
        backbone = rk.backbone("dinov2_small", small_dinov2, 42, tokens=how)
        np.testing.assert_allclose(backbone(PIXELS), expected, atol=1e-4)
        assert not backbone.trainable_weights


def test_positions_are_resized_as_in_pytorch():
    # The weights of its bicubic kernel, halfway between two samples.
    halving = transformer_weights._bicubic(8, 4)
    np.testing.assert_allclose(halving[1, 1:5], [-0.09375, 0.59375, 0.59375, -0.09375])
    np.testing.assert_allclose(halving[0, :3], [0.5, 0.59375, -0.09375])


@pytest.mark.parametrize(("given", "taken"), [(1, 14), (32, 28), (35, 42)])
def test_any_size_is_rounded_with_a_word(given, taken, small_dinov2):
    with pytest.warns(UserWarning, match=f"size is {taken} instead of {given}"):
        assert rk.backbone("dinov2_small", small_dinov2, given).input_shape[1] == taken


def test_weights_that_do_not_fit_are_named(small_dinov2, tmp_path):
    def refused(message, name="dinov2_small", weights=tmp_path):
        with pytest.raises(rk.InputError, match=message):
            rk.backbone(name, weights, 28)

    refused("has no model.safetensors.*hf download facebook/dinov2-small")
    refused("HF_HUB_OFFLINE is set.*--weights FOLDER", weights="imagenet")
    (tmp_path / "model.safetensors").write_text("version https://git-lfs.github.com/spec/v1")
    refused("Git LFS pointer")
    shutil.copy(small_dinov2 / "model.safetensors", tmp_path)
    refused("not in the layout of timm/tf_efficientnet_lite0.in1k", "efficientnet_lite0")
    refused("takes a Keras weights file", "VGG16")
    shutil.copytree(small_dinov2, tmp_path / "cached/snapshots/main")
    refused("If you mean .*snapshots.main.model.safetensors", weights=tmp_path / "cached")
    (tmp_path / "dinov2.pth").touch()
    refused("PyTorch's format.*model.safetensors", "efficientnet_lite0", tmp_path / "dinov2.pth")
    refused("projection.weight has the shape")  # Without a config, it has to be the named size.
    refused("holds a dinov2 model", "siglip2_base", small_dinov2)


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("layernorm.weight", lambda x: (100 * x).astype("int8"), "quantized to int8"),
        ("layernorm.bias", lambda x: x * np.nan, "layernorm.bias in .* has NaN"),
        ("embeddings.register_tokens", np.array, "also has embeddings.register_tokens"),
        (f"encoder.layer.{BLOCKS}.norm1.bias", np.array, "also has encoder.layer"),
    ],
)
def test_weights_that_would_load_wrongly_are_refused(name, change, message, small_dinov2, tmp_path):
    weights = load_file(small_dinov2 / "model.safetensors")
    shutil.copy(small_dinov2 / "config.json", tmp_path)
    save_file(weights | {name: change(weights["layernorm.bias"])}, tmp_path / "model.safetensors")
    with pytest.raises(rk.InputError, match=message):
        rk.backbone("dinov2_small", tmp_path, 28)


@pytest.mark.parametrize("dtype", ["float16", "bfloat16"])
def test_a_classifiers_backbone_in_half_precision_is_read(dtype, small_dinov2, tmp_path):
    shutil.copy(small_dinov2 / "config.json", tmp_path)
    weights = load_file(small_dinov2 / "model.safetensors")
    saved = {f"dinov2.{name}": array.astype(dtype) for name, array in weights.items()}
    save_file(saved | {"classifier.bias": np.zeros(3)}, file := tmp_path / "TUNED.SAFETENSORS")
    found, expected = (rk.backbone("dinov2_small", one, 42)(PIXELS) for one in (file, small_dinov2))
    np.testing.assert_allclose(found, expected, atol=0.01 if dtype == "float16" else 0.08)


def test_lite0_comes_from_the_hub_or_from_a_folder(tmp_path):
    places = "imagenet", hub_copies.write_timm_lite0(tmp_path)
    first, second = (rk.backbone("efficientnet_lite0", weights, 32) for weights in places)
    np.testing.assert_equal(first.get_weights(), second.get_weights())


def test_a_file_with_code_of_its_own_is_not_called_damaged(tmp_path):
    class Halve(keras.layers.Layer):
        def call(self, x):
            return x / 2

    for layer, message in (
        (keras.layers.Lambda(lambda x: x / 2), "Lambda.*Rescaling.*safe_mode=False.*rk.backbone"),
        (Halve(), "needs the class 'Halve'.*--plugin"),
    ):
        inner = keras.Sequential([keras.Input((8, 8, 3)), layer])
        keras.Sequential([keras.Input((8, 8, 3)), inner]).save(tmp_path / "own.keras")
        with pytest.raises(rk.InputError, match=message) as refusal:
            rk.backbone(tmp_path / "own.keras")
        assert "damaged" not in str(refusal.value)


@pytest.mark.slow
def test_the_real_weights_give_what_transformers_gives(pretrained):
    """Every 128th value, by transformers 5.27 with PyTorch 2.13."""
    with Image.open(cbook.get_sample_data("grace_hopper.jpg", False)) as photo:
        image = np.float32(photo.resize((154, 154), Image.Resampling.NEAREST))
    (found,) = rk.backbone("dinov2_small")(image[None])
    due = [-2.073, 3.187, -1.185, -0.907, 0.744, -0.179]
    np.testing.assert_allclose(found[::128], due, atol=0.01)
