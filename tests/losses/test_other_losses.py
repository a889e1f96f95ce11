"""The listwise loss and the baselines, against plain loops."""

import itertools
from functools import partial

import keras
import numpy as np
import pytest
from scipy.optimize import brentq

import rcdh_keras as rk
from rcdh_keras.layers.label_targets import hash_centers
from rcdh_keras.losses import baselines
from tests import samples
from tests.samples import EXACT, array, values_and_gradient

RANDOM = np.random.default_rng(1)
# In a batch of nine, the sampled triplets are all of them.
Y = (RANDOM.random((9, 5)) < 0.4).astype(float)
Y[0], Y[1] = 0, Y[2]
U, V = RANDOM.uniform(-0.99, 0.99, (2, 9, 8))
CLOSE = max(EXACT, 1e-7)
EACH = {"reduction": None, "dtype": "float64"}


def others(i):
    return [j for j in range(9) if j != i]


def softplus(z):
    return np.log1p(np.exp(z))


def mean(values, weights=None):
    return np.average(values, weights=weights) if len(values) else 0


@pytest.mark.parametrize("dual", [False, True])
@pytest.mark.parametrize("relevance", ["overlap", "jaccard"])
def test_listwise(relevance, dual):
    stored, expected = V if dual else U, []
    for i in range(9):
        common = np.array([Y[i] @ Y[j] for j in others(i)])
        if relevance == "jaccard":
            common = 6 * common / [max(np.maximum(Y[i], Y[j]).sum(), 1) for j in others(i)]
        gains, scores = (2**common - 1) ** 3, np.exp([5 * U[i] @ stored[j] / 8 for j in others(i)])
        expected.append(-gains @ np.log(scores / scores.sum()) / gains.sum() if gains.any() else 0)
    found = rk.losses.ListwiseLoss(5, relevance, 3, **EACH)(Y, np.stack([U, V], 1) if dual else U)
    np.testing.assert_allclose(array(found), expected, atol=CLOSE)


def test_listwise_with_hundreds_of_common_labels_stays_finite():
    assert np.isfinite(rk.losses.ListwiseLoss()(np.ones((9, 400)), U))


def test_dpsh():
    def pair(i, j):
        theta = U[i] @ U[j] / 2
        return softplus(theta) - (Y[i] @ Y[j] > 0) * theta

    expected = [mean([pair(i, j) for j in others(i)]) for i in range(9)]
    np.testing.assert_allclose(baselines.DPSHLoss(8 / 2, **EACH)(Y, U), expected, CLOSE)


def test_dtsh():
    def triplets(i):
        pairs = itertools.permutations(others(i), 2)
        return [(p, n) for p, n in pairs if Y[i] @ Y[p] and not Y[i] @ Y[n]]

    expected = [
        mean([softplus(4 - U[i] @ (U[p] - U[n]) / 2) for p, n in triplets(i)]) for i in range(9)
    ]
    np.testing.assert_allclose(baselines.DTSHLoss(0.5, **EACH)(Y, U), expected, CLOSE)


def test_dsrh():
    expected = []
    for i in range(9):
        pairs = [
            (p, n) for p, n in itertools.permutations(others(i), 2) if Y[i] @ Y[p] > Y[i] @ Y[n]
        ]
        hinges = [max(0, U[i] @ (U[n] - U[p]) / 2 + 1) for p, n in pairs]
        weights = [2 ** (Y[i] @ Y[p]) - 2 ** (Y[i] @ Y[n]) for p, n in pairs]
        expected.append(mean(hinges, weights) + (U.mean(0) ** 2).sum() / 2)
    np.testing.assert_allclose(baselines.DSRHLoss(1 / 8, **EACH)(Y, U), expected, CLOSE)


def test_isdh():
    def pair(i, j):
        s, omega = Y[i] @ Y[j] / max(np.sqrt(Y[i].sum() * Y[j].sum()), 1), 5 / 8 * U[i] @ U[j]
        return (
            10 * (softplus(omega) - s * omega)
            if s in (0, 1)
            else (s - 1 / (1 + np.exp(-omega))) ** 2
        )

    expected = [mean([pair(i, j) for j in others(i)]) + 0.1 * mean(1 - abs(U[i])) for i in range(9)]
    np.testing.assert_allclose(baselines.ISDHLoss(5, **EACH)(Y, U), expected, CLOSE)


def test_csq():
    centres, tie_break = hash_centers(5, 8)
    np.testing.assert_array_equal(centres @ centres.T, 8 * np.eye(5))
    votes = Y @ centres
    ones, p = np.where(votes == 0, tie_break, votes) > 0, (U + 1) / 2
    expected = -np.where(ones, np.log(p), np.log(1 - p)).mean(1)
    np.testing.assert_allclose(baselines.CSQLoss(**EACH)(Y, U), expected, rtol=1e-5)
    assert not hash_centers(100, 48)[0].sum(1).any()


def cosine(a, b):
    return a @ b / np.linalg.norm(a) / np.linalg.norm(b)


def test_dsph():
    def hinges(i):
        pairs = itertools.permutations(others(i), 2)
        kept = [(p, n) for p, n in pairs if Y[i] @ Y[p] and not Y[i] @ Y[n]]
        return [max(0, U[i] @ (U[n] - U[p]) / 16 + 0.1) for p, n in kept]

    dependence = ((U.T @ U / 9 - np.eye(8)) ** 2).mean()
    expected = [mean(hinges(i)) + 2 * dependence for i in range(9)]
    np.testing.assert_allclose(baselines.DSPHLoss(0.1, 2, **EACH)(Y, U), expected, CLOSE)


def test_mdsh_is_the_sparsemax_loss_with_its_gradient():
    logits, values, slopes = 2 * U[:, :5], [], []
    for y, z in zip(Y, logits, strict=True):
        tau = brentq(lambda t, z=z: np.maximum(z - t, 0).sum() - 1, -9, 9)
        q = y / max(y.sum(), 1)
        values.append(y.any() * (-q @ z + (z**2 - tau**2)[z > tau].sum() / 2 + q @ q / 2))
        slopes.append(y.any() * (np.maximum(z - tau, 0) - q))
    found, gradient = values_and_gradient(partial(baselines.MDSHLoss(**EACH), Y), logits, "float64")
    np.testing.assert_allclose(found, values, atol=EXACT)
    np.testing.assert_allclose(gradient, slopes, atol=EXACT)


def test_hyp2():
    layer = rk.layers.LabelProxies(5)
    found = baselines.HyP2Loss(5, margin=0.1, beta=0.7)(Y, layer(U))
    to_proxies = np.array([[cosine(u, proxy) for proxy in layer.proxies.numpy()] for u in U])
    several = [i for i in range(9) if Y[i].sum() > 1]
    unrelated = [cosine(U[i], U[j]) for i in several for j in several if not Y[i] @ Y[j]]
    pair_term = np.maximum(np.array(unrelated) - 0.1, 0).mean()
    expected = (1 - to_proxies[Y == 1]).mean() + np.maximum(to_proxies[Y == 0] - 0.1, 0).mean()
    assert pair_term > 0 and float(found) == pytest.approx(expected + 0.7 * pair_term, rel=1e-5)


def test_orthohash():
    layer = rk.layers.LabelTargets(5)
    found = baselines.OrthoHashLoss(6, 0.3, **EACH)(Y, layer(U))
    codes, expected = layer.codes.numpy(), []
    for y, u in zip(Y, U, strict=True):
        scores = np.exp([6 * (cosine(u, code) - 0.3 * y[at]) for at, code in enumerate(codes)])
        expected.append(mean(-np.log(scores / scores.sum())[y == 1]))
    np.testing.assert_allclose(array(found), expected, rtol=1e-5)
    np.testing.assert_array_equal(codes @ codes.T, 8 * np.eye(5))
    assert not layer.trainable_weights


@pytest.mark.parametrize(
    ("layer", "loss"),
    [
        (rk.layers.LabelProxies, baselines.HyP2Loss(6, margin=0.1)),
        (rk.layers.LabelTargets, baselines.OrthoHashLoss(scale=4)),
    ],
)
def test_label_layers_train_and_reload_in_your_own_model(layer, loss, tmp_path):
    keras.utils.set_random_seed(0)
    (x, y), features = samples.feature_set(), keras.Input((24,))
    model = keras.Model(features, layer(6)(rk.layers.LinearHead(12, 16)(features)))
    model.compile(keras.optimizers.Adam(1e-2), loss)
    first, *_, last = model.fit(x, y, epochs=4, verbose=0).history["loss"]
    model.save(tmp_path / "model.keras")
    loaded = keras.saving.load_model(tmp_path / "model.keras")
    assert last < 0.9 * first and loaded.loss.get_config() == loss.get_config()
    np.testing.assert_array_equal(array(loaded(x)), array(model(x)))
    classes = y.argmax(1)
    assert loss(classes, model(x)) == loss(np.eye(6)[classes], model(x))
    with pytest.raises(ValueError, match="one column a label"):
        loss(y[:, :5], model(x))
