"""Backbones that compute different things share neither cached features nor an encoder id."""

import keras
import numpy as np
import pytest

import rcdh_keras as rk
from rcdh_keras.models import identity
from rcdh_keras.models.features import FeatureCache
from rcdh_keras.models.identity import encoder_id
from tests import samples


@keras.saving.register_keras_serializable("tests")
class Branching(keras.layers.Layer):
    divisor = 255.0

    def call(self, x):
        return keras.ops.cond(keras.ops.max(x) > 1, lambda: x / self.divisor, lambda: x)

    def compute_output_shape(self, shape):
        return shape


def model_with(prepare):
    pixels = keras.Input((32, 32, 3))
    backbone = keras.Model(pixels, samples.tiny_backbone()(prepare(pixels)))
    return rk.HashingModel(backbone, 8, 4, hidden_units=8)


@pytest.mark.parametrize(
    "prepare",
    [
        lambda x, n: x / float(n),
        lambda x, n: keras.layers.Normalization(mean=n, variance=1)(x),
        lambda x, n: keras.layers.Lambda(lambda x: x - n)(x),
        lambda x, n: keras.layers.LeakyReLU(1 / n)(x - 128),
        lambda x, n: keras.ops.subtract(*[x, x * 2][:: 1 if n == 1 else -1]),
    ],
)
def test_identity_follows_the_computation(prepare, photos):
    first, same, other = (model_with(lambda x, n=n: prepare(x, n)) for n in (255, 255, 1))
    assert encoder_id(first) == encoder_id(same) != encoder_id(other)
    assert FeatureCache(first).key == FeatureCache(same).key != FeatureCache(other).key


def test_the_corrected_backbone_gets_its_own_features(photos):
    few = photos.subset(slice(3))
    images, _ = next(iter(few.to_dataset(image_size=32)))
    for model in (model_with(lambda x: x / 255.0), model_with(lambda x: x / 1.0)):
        cached = FeatureCache(model).features(few)(np.arange(3))
        np.testing.assert_allclose(cached, model.features(images), atol=1e-5)


@pytest.mark.parametrize("prepare", [lambda x: x / 255.0, lambda x: Branching()(x)])
def test_a_saved_id_survives_an_upgrade(prepare, tmp_path, monkeypatch):
    model, file = model_with(prepare), tmp_path / "model.keras"
    model.save(file)
    assert encoder_id(keras.saving.load_model(file)) == encoder_id(model)
    before = encoder_id(model)
    monkeypatch.setattr(identity, "_VERSIONS", "later ones")
    monkeypatch.setattr(identity, "_traced_hash", lambda *_: "traced another way")
    keras.saving.load_model(file).save(file)
    assert encoder_id(keras.saving.load_model(file)) == before


def test_new_code_in_a_users_layer_gives_a_new_id(tmp_path, monkeypatch):
    model = model_with(lambda x: Branching()(x))
    model.save(tmp_path / "model.keras")
    monkeypatch.setattr(Branching, "divisor", 128.0)
    assert encoder_id(keras.saving.load_model(tmp_path / "model.keras")) != encoder_id(model)
