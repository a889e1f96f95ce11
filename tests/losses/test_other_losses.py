"""The listwise loss and the baselines, against plain loops."""

import itertools

import numpy as np
import pytest

import rcdh_keras as rk
from rcdh_keras.losses import baselines
from rcdh_keras.losses.baselines.csq_loss import hash_centers

RANDOM = np.random.default_rng(1)
# In a batch of nine, the sampled triplets are all of them.
Y = (RANDOM.random((9, 5)) < 0.4).astype(float)
Y[0], Y[1] = 0, Y[2]
U, V = RANDOM.uniform(-0.99, 0.99, (2, 9, 8))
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
    np.testing.assert_allclose(found, expected, atol=1e-7)


def test_listwise_with_hundreds_of_common_labels_stays_finite():
    assert np.isfinite(rk.losses.ListwiseLoss()(np.ones((9, 400)), U))


def test_dpsh():
    def pair(i, j):
        theta = U[i] @ U[j] / 2
        return softplus(theta) - (Y[i] @ Y[j] > 0) * theta

    expected = [mean([pair(i, j) for j in others(i)]) for i in range(9)]
    np.testing.assert_allclose(baselines.DPSHLoss(8 / 2, **EACH)(Y, U), expected)


def test_dtsh():
    def triplets(i):
        pairs = itertools.permutations(others(i), 2)
        return [(p, n) for p, n in pairs if Y[i] @ Y[p] and not Y[i] @ Y[n]]

    expected = [
        mean([softplus(4 - U[i] @ (U[p] - U[n]) / 2) for p, n in triplets(i)]) for i in range(9)
    ]
    np.testing.assert_allclose(baselines.DTSHLoss(0.5, **EACH)(Y, U), expected)


def test_dsrh():
    expected = []
    for i in range(9):
        pairs = [
            (p, n) for p, n in itertools.permutations(others(i), 2) if Y[i] @ Y[p] > Y[i] @ Y[n]
        ]
        hinges = [max(0, U[i] @ (U[n] - U[p]) / 2 + 1) for p, n in pairs]
        weights = [2 ** (Y[i] @ Y[p]) - 2 ** (Y[i] @ Y[n]) for p, n in pairs]
        expected.append(mean(hinges, weights) + (U.mean(0) ** 2).sum() / 2)
    np.testing.assert_allclose(baselines.DSRHLoss(1 / 8, **EACH)(Y, U), expected)


def test_isdh():
    def pair(i, j):
        s, omega = Y[i] @ Y[j] / max(np.sqrt(Y[i].sum() * Y[j].sum()), 1), 5 / 8 * U[i] @ U[j]
        return (
            10 * (softplus(omega) - s * omega)
            if s in (0, 1)
            else (s - 1 / (1 + np.exp(-omega))) ** 2
        )

    expected = [mean([pair(i, j) for j in others(i)]) + 0.1 * mean(1 - abs(U[i])) for i in range(9)]
    np.testing.assert_allclose(baselines.ISDHLoss(5, **EACH)(Y, U), expected)


def test_csq():
    centres, tie_break = hash_centers(5, 8)
    np.testing.assert_array_equal(centres @ centres.T, 8 * np.eye(5))
    votes = Y @ centres
    ones, p = np.where(votes == 0, tie_break, votes) > 0, (U + 1) / 2
    expected = -np.where(ones, np.log(p), np.log(1 - p)).mean(1)
    np.testing.assert_allclose(baselines.CSQLoss(**EACH)(Y, U), expected, rtol=1e-5)
    assert not hash_centers(100, 48)[0].sum(1).any()
