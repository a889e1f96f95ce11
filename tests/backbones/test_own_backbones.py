"""A user's backbone that gives a dict, a list or tokens."""

import copy

import keras
import numpy as np
import pytest

import rcdh_keras as rk
from rcdh_keras.backbones import freezing
from tests import samples

PIXELS = np.random.default_rng(0).integers(0, 256, (4, 8, 8, 3)).astype("float32")


def parts():
    keras.utils.set_random_seed(0)
    pixels = keras.Input((8, 8, 3), name="images")
    maps = keras.layers.Conv2D(6, 4, 4, activation="relu")(pixels / 255)
    tokens = keras.layers.Dense(5)(keras.layers.Reshape((4, 6))(maps))
    return pixels, maps, tokens


def features(backbone):
    return rk.HashingModel(backbone, 8, 2).features(PIXELS).numpy()


class Subclassed(keras.Model):
    def __init__(self, inner):
        super().__init__()
        self.inner = inner

    def call(self, pixels):
        return self.inner(pixels)


def test_each_choice_gives_that_output():
    pixels, *outputs = parts()
    as_list = keras.Model(pixels, outputs)
    as_dict = keras.Model({"images": pixels}, dict(zip(["maps", "tokens"], outputs, strict=True)))
    maps, tokens = map(np.asarray, as_list(PIXELS))
    for backbone, expected in [
        (rk.backbone(as_dict, output="maps"), maps.mean(axis=(1, 2))),
        (rk.backbone(as_dict, output="tokens", tokens="first"), tokens[:, 0]),
        (rk.backbone(as_list, output=-1, tokens="mean"), tokens.mean(axis=1)),
        (rk.backbone(Subclassed(as_list), image_size=8, output=1), tokens.mean(axis=1)),
        (keras.Model({"images": pixels}, {"only": outputs[1]}), tokens.mean(axis=1)),
    ]:
        np.testing.assert_allclose(features(backbone), expected, atol=1e-5)


def test_no_output_is_guessed():
    pixels, maps, tokens = parts()
    model = keras.Model(pixels, {"maps": maps, "tokens": tokens})
    with pytest.raises(rk.InputError, match=r"several outputs.*output=.*maps \(None, 2, 2, 6\)"):
        rk.HashingModel(model, 8, 2)
    with pytest.raises(rk.InputError, match="no output 'pooled'"):
        rk.backbone(model, output="pooled")
    with pytest.raises(rk.InputError, match=r"needs an output of shape \[batch, tokens"):
        rk.backbone(model, output="maps", tokens="first")
    text = keras.Input((3,), name="text")
    with pytest.raises(rk.InputError, match="inputs images, text"):
        rk.HashingModel(keras.Model([pixels, text], [maps, text + 1]), 8, 2)


def test_a_whole_hashing_model_as_a_backbone_gets_a_warning(trained, tmp_path):
    trained.save(tmp_path / "model.keras")
    with pytest.warns(UserWarning, match=f"{trained.bits} relaxed bits are the only features"):
        rk.backbone(tmp_path / "model.keras")
    keras.saving.load_model(tmp_path / "model.keras").backbone.save(tmp_path / "network.keras")
    network = rk.backbone(tmp_path / "network.keras")
    np.testing.assert_equal(network.get_weights(), trained.backbone.get_weights())


@pytest.mark.slow
def test_a_file_with_the_flags(labels_file, photos, tmp_path):
    pixels, maps, tokens = parts()
    keras.Model({"images": pixels}, {"maps": maps, "tokens": tokens}).save(tmp_path / "own.keras")
    flags = "--backbone-output tokens --backbone-tokens first --method pca-itq --bits 4 --queries 0"
    flags += f" --backbone {tmp_path}/own.keras --out {tmp_path}/run"
    assert samples.rcdh("train", labels_file, *flags.split()).status == 0
    model = keras.saving.load_model(tmp_path / "run/model.keras")
    expected = keras.Model(pixels, tokens)(PIXELS)[:, 0]
    np.testing.assert_allclose(model.features(PIXELS), expected, atol=1e-5)
    codes = model.encode(photos.to_dataset(image_size=8))["code"]
    np.testing.assert_equal(rk.open_encoder(tmp_path / "run").encode(photos).code, codes)


def test_a_backbone_over_vectors_is_exported_with_an_id_of_its_own(tmp_path):
    encoders, (x, _) = [], samples.feature_set()
    for divisor in (1, 2):
        keras.utils.set_random_seed(0)
        vectors = keras.Input((24,))
        model = rk.HashingModel(
            keras.Model(vectors, keras.layers.Dense(9)(vectors / divisor)), 8, 6
        )
        encoders.append(rk.open_encoder(rk.export(model, tmp_path)))
    assert encoders[0].id != encoders[1].id
    np.testing.assert_equal(encoders[1].encode_vectors(x)["code"], model.encode(x)["code"])


def test_a_model_too_large_for_a_graph_is_refused(trained, tmp_path, monkeypatch):
    monkeypatch.setattr(freezing, "_MOST_BYTES", 1000)
    with pytest.raises(rk.InputError, match=r"holds 2 GB.*--vectors"):
        rk.export(trained, tmp_path)


@pytest.mark.parametrize("method", ["c-rcdh", "listwise-dual", "label-first", "lsh"])
def test_the_summary_shows_shapes(method):
    model, lines = rk.HashingModel(samples.tiny_backbone(), 20, 4, method), []
    model.summary(print_fn=lambda text, **_: lines.append(text))
    assert "(None, 20)" in lines[0] and "(None, 7, 7, 24)" in lines[0] and "?" not in lines[0]


def test_options_of_a_later_keras_are_dropped_only_if_they_are_off():
    config = rk.HashingModel(samples.tiny_backbone(), 8, 2).get_config()
    convolution = config["backbone"]["config"]["layers"][2]["config"]
    convolution |= {"shimmer": False, "shimmer_rate": 0.9}
    convolution["kernel_initializer"]["config"]["later_axes"] = None
    assert rk.HashingModel.from_config(copy.deepcopy(config)).image_size == samples.SIZE
    convolution["shimmer"] = True
    with pytest.raises(TypeError, match="shimmer"):
        rk.HashingModel.from_config(config)
