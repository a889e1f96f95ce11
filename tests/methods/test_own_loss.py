"""`compile(loss=...)`."""

import warnings

import keras
import numpy as np
import pytest

import rcdh_keras as rk
from rcdh_keras.methods.dpsh import DPSHLoss
from rcdh_keras.methods.hyp2 import HyP2Loss
from tests.models.test_hashing_model import CHANCE, X, Y, ndcg

STILL = {"hidden_units": 32, "dropout": 0}


class Pairs(keras.losses.Loss):
    def call(self, labels, u):
        unit = keras.ops.normalize(labels, 1)
        return (
            u @ keras.ops.transpose(u) / u.shape[1] - 2 * unit @ keras.ops.transpose(unit) + 1
        ) ** 2


def compiled(method, loss, **settings):
    keras.utils.set_random_seed(0)
    model = rk.HashingModel(None, 16, 6, method, **STILL | settings)
    model.compile(keras.optimizers.Adam(1e-2), loss=loss)
    return model


def logs(model, **options):
    return model.evaluate(X[:50], Y[:50], batch_size=50, verbose=0, return_dict=True, **options)


@pytest.mark.parametrize("method", ["c-rcdh", "listwise-dual", "hyp2"])
@pytest.mark.slow
def test_it_trains_the_codes(method):
    model = compiled(method, Pairs())
    model.fit(X[:200], Y[:200], 50, 12, verbose=0)
    assert ndcg(model) > CHANCE + 0.3


@pytest.mark.parametrize(
    ("method", "settings", "loss"),
    [
        ("dpsh", {"temperature": 3}, DPSHLoss(3)),
        ("hyp2", {"margin": 0.1}, HyP2Loss(6, 0.1)),
        ("listwise-dual", {"temperature": 3, "focus": 2}, rk.losses.ListwiseLoss(3, focus=2)),
    ],
)
@pytest.mark.slow
def test_the_methods_own_kind_of_loss_gives_its_steps(method, settings, loss):
    weights = []
    for given, overrides in ((None, settings), (loss, {})):
        model = compiled(method, given, **overrides)
        model.fit(X[:100], Y[:100], 50, shuffle=False, verbose=0)
        weights.append(np.concatenate([array.ravel() for array in model.get_weights()]))
    np.testing.assert_allclose(*weights, atol=1e-4)


@pytest.mark.parametrize(
    "loss", [Pairs(), Pairs(reduction="sum"), lambda y, u: keras.ops.mean(u**2) + keras.ops.sum(y)]
)
def test_it_takes_the_main_terms_place_with_the_value_that_keras_gives(loss):
    model = compiled("c-rcdh", loss)
    found = logs(model)
    assert found["main_loss"] == pytest.approx(
        float(loss(keras.ops.array(Y[:50]), model(X[:50]))), 1e-4
    )
    others = 20 * found["classification_loss"] + 20 * found["clustering_loss"]
    others += 50 * found["quantization_loss"]
    assert found["loss"] == pytest.approx(found["main_loss"] + others / 10_000, 1e-4)
    model.compile("adam")
    assert logs(model).keys() ^ found.keys() == {"main_loss", "rank_loss"}


def test_sample_weights_count_or_are_refused():
    model, weights = compiled("dpsh", Pairs()), np.linspace(0, 2, 50, dtype="float32") ** 2
    due = Pairs()(Y[:50], model(X[:50]), weights[:, None])
    assert logs(model, sample_weight=weights)["loss"] == pytest.approx(float(due), 1e-4)
    with pytest.raises(ValueError, match="one value a photo"):
        logs(compiled("dpsh", lambda y, u: keras.ops.mean(u)), sample_weight=weights)


def test_it_is_saved_with_the_model_and_an_export_does_not_need_it(tmp_path):
    model = compiled("c-rcdh", Pairs())
    model.fit(X, Y, verbose=0)
    model.save(file := tmp_path / "model.keras")
    with warnings.catch_warnings(action="error", category=UserWarning):
        again = keras.saving.load_model(file, {"Pairs": Pairs})
    assert logs(again) == logs(model) and again.optimizer.iterations.numpy() == 8
    assert rk.open_encoder(file).id == rk.open_encoder(model).id


@pytest.mark.parametrize(
    ("method", "loss", "message"),
    [
        ("label-first", Pairs(), "label-first has no loss of"),
        ("pca-itq", Pairs(), "pca-itq has no loss of"),
        ("c-rcdh-cla", Pairs(), "c-rcdh-cla has no loss of"),
        ("c-rcdh", "mse", "Received: 'mse'"),
        ("c-rcdh", Pairs, r"loss=MyLoss\(\)"),
        ("c-rcdh", [Pairs()], "must be one"),
        ("c-rcdh", HyP2Loss(6), "takes the output of LabelProxies"),
        ("c-rcdh", rk.losses.RankConsistencyLoss(with_memory=True), "RankMemory"),
    ],
)
def test_a_loss_that_could_not_be_followed_is_refused(method, loss, message):
    with pytest.raises(ValueError, match=message):
        rk.HashingModel(None, 16, 6, method).compile("adam", loss)


def test_weights_inside_a_loss_are_refused():
    loss = Pairs()
    loss.proxies = keras.Variable(np.ones((6, 16)))
    with pytest.raises(rk.InputError, match="`proxies`"):
        logs(compiled("dpsh", loss))
