import keras
import numpy as np
import pytest

import rcdh_keras as rk
from rcdh_keras.models.identity import encoder_id
from tests import samples

RANDOM = np.random.default_rng(0)
# A few directions hold nearly all of the variance, as in a backbone's features.
X = np.abs(
    RANDOM.standard_normal((600, 200)) / np.arange(1, 201) @ RANDOM.standard_normal((200, 300))
)


def solved(**options):
    model = rk.HashingModel(None, 8, 1, "lsh", **options)
    model.solve(X, np.ones((len(X), 1)))
    return model


@pytest.mark.parametrize(("count", "width"), [(600, 300), (20, 300), (600, 24)])
def test_a_noisy_copy_finds_its_original(count, width):
    x = X[:, :width]
    model = rk.HashingModel(None, 8, 1, "lsh")
    model.solve(x, np.ones((len(x), 1)))
    assert "look_code" not in model.encode(x)
    model.fit_look(x[:count])
    stored = model.encode(x[:count])["look_code"]
    copies = model.encode(x[:count] * RANDOM.uniform(0.98, 1.02, (count, width)))["look_code"]
    assert stored.shape == (count, 16) and stored.dtype == np.uint8
    nearest = np.bitwise_count(copies[:, None] ^ stored).sum(2).argmin(1)
    assert (nearest == np.arange(count)).mean() > 0.98


@pytest.mark.slow
def test_arrays_datasets_and_collections_give_one_look_code(photos):
    batches = photos.to_dataset(50, image_size=samples.SIZE)
    images, model = np.concatenate([x for x, _ in batches]), samples.trained_model(photos, epochs=1)
    before, codes = encoder_id(model), []
    for source in (photos, batches, images):
        model.fit_look(source)
        codes.append(np.unpackbits(model.encode(batches)["look_code"], axis=1))
    distances = [(code[:, None] != code).sum(2).ravel() for code in codes]
    assert np.corrcoef(distances).min() > 0.9 and encoder_id(model) != before


def test_it_is_saved_and_also_comes_with_the_weights_alone(tmp_path):
    model, fresh = solved(look_bits=40), solved(look_bits=40)
    model.fit_look(X)
    model.save(tmp_path / "model.keras")
    fresh.load_weights(tmp_path / "model.keras")
    for again in (keras.saving.load_model(tmp_path / "model.keras"), fresh):
        np.testing.assert_equal(again.encode(X), model.encode(X))
    assert model.encode(X)["look_code"].shape == (600, 5)


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda: solved(look_bits=12), "multiple of 8"),
        (lambda: solved(look_bits=0).fit_look(X), "look_bits=0"),
        (lambda: solved().fit_look(X[[0, 0, 0]]), "two photos that differ"),
        (lambda: rk.HashingModel(None, 8, 1).fit_look(X), "Call fit"),
        (lambda: solved().encode(X[0]), r"\[n, width\]"),
        (lambda: solved().encode(samples.batches(X[:, 0], 24)), "batches"),
        (lambda: solved().encode(X[:0]), "empty"),
    ],
)
def test_mistakes_are_named(act, message):
    with pytest.raises(ValueError, match=message):
        act()
