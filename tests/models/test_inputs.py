"""Inputs and arguments that stock Keras would let through, and that would train wrongly."""

import keras
import numpy as np
import pytest
from PIL import Image

import rcdh_keras as rk
from rcdh_keras.data.decoding import pixels
from rcdh_keras.data.decoding.fitting import resized
from tests import samples

X, Y = samples.feature_set(40)
IMAGES = np.random.default_rng(0).uniform(0, 255, (40, 32, 32, 3)).astype("float32")


def compiled(backbone=None, **options):
    keras.utils.set_random_seed(0)
    model = rk.HashingModel(backbone, 8, 6, "listwise", hidden_units=8, dropout=0)
    model.compile("adam", **options)
    return model


def test_labels_that_are_not_yes_no_or_unknown_are_refused():
    model, late = compiled(), np.concatenate([Y[:30], 2 * Y[30:]])
    for act, message in [
        (lambda: model.fit(X, 3 * Y - 2, verbose=0), "from -2 to 1"),
        (
            lambda: model.fit(samples.batches((X, late), 10), verbose=0),
            "to 2",
        ),
        (lambda: model.train_on_batch(X, 255 * Y), "labels > 0"),
        (lambda: model.evaluate(X, -2 * Y, verbose=0), "from -2 to 0"),
    ]:
        with pytest.raises(ValueError, match=message):
            act()
    assert model.fit(X, 2 * Y - 1 > 0, verbose=0).history["loss"][0] < 100


def test_weights_work_or_are_refused():
    model, weights = compiled(), np.linspace(0, 2, 40)
    flat, column, none = (
        model.evaluate(X, Y, sample_weight=w, verbose=0, return_dict=True)["loss"]
        for w in (weights, weights[:, None], None)
    )
    assert flat == column != none
    for act, message in [
        (lambda: model.fit(X, Y, sample_weight=Y, verbose=0), "one number a photo"),
        (lambda: compiled(loss_weights=[2]).fit(X, Y), "quantization_weight"),
    ]:
        with pytest.raises(ValueError, match=message):
            act()


@pytest.mark.tensorflow
def test_a_model_trained_on_scaled_images_encodes_no_photo_files(photos, tmp_path):
    model = compiled(samples.tiny_backbone())
    for scaled in (IMAGES - 120, IMAGES / 64 - 2, IMAGES / 255):
        with pytest.warns(UserWarning, match="cannot be exported"):
            model.fit(scaled, Y, 40, verbose=0)
    model.save(tmp_path / "model.keras")
    for act in (
        lambda: rk.export(model, tmp_path / "export"),
        lambda: rk.open_encoder(tmp_path / "model.keras"),
        lambda: model.fit_look(photos),
    ):
        with pytest.raises(ValueError, match=r"images from 0 to 1, .*Rescaling"):
            act()
    model.fit(IMAGES // 64, Y, 40, verbose=0)  # Only dark.
    model.fit_look(photos)
    assert model.has_look


@pytest.mark.parametrize("shape", [(20, 50), (97, 33)])
def test_a_model_resizes_as_the_decoder_does(shape):
    image = np.random.default_rng(0).integers(0, 256, (*shape, 3), np.uint8)
    found = samples.array(resized(keras.ops.array(image[None], "float32"), 32, 2))
    differences = np.abs(
        found - pixels.decode(samples.encoded(Image.fromarray(image), "PNG"), 32, 2)
    )
    assert differences.max() <= 1 and differences.mean() < 0.005


@pytest.mark.slow
def test_xla_fits_images_of_another_size():
    plain, xla = (
        compiled(samples.tiny_backbone(), jit_compile=jit).fit(IMAGES[:, :24], Y, 40, verbose=0)
        for jit in (False, True)
    )
    assert xla.model.jit_compile
    assert xla.history["loss"] == pytest.approx(plain.history["loss"], 1e-2)
