"""One class number a photo gives what its one-hot labels give."""

import keras
import numpy as np
import pytest

import rcdh_keras as rk
from rcdh_keras.losses import baselines

RANDOM = np.random.default_rng(0)
CLASSES = RANDOM.integers(0, 4, 40)
HOT = np.eye(4, dtype="float32")[CLASSES]
X = (HOT @ RANDOM.normal(size=(4, 12)) + RANDOM.normal(size=(40, 12))).astype("float32")
shapes = pytest.mark.parametrize("classes", [CLASSES, CLASSES[:, None]], ids=["flat", "column"])


def loss_of(labels):
    keras.utils.set_random_seed(0)
    model = rk.HashingModel(None, 8, 4, hidden_units=8)
    model.compile("adam")
    return model.fit(X, labels, verbose=0, shuffle=False).history["loss"][0]


@pytest.mark.slow
def test_fit():
    assert loss_of(CLASSES) == loss_of(CLASSES[:, None]) == pytest.approx(loss_of(HOT))


@pytest.mark.parametrize(("labels", "found"), [(CLASSES + 1, "4"), (CLASSES - 1, "-1")])
def test_a_class_that_is_out_of_range_is_named(labels, found):
    with pytest.raises(rk.InputError, match=f"from 0 to 3.*Received: {found}"):
        loss_of(labels)
    with pytest.raises(rk.InputError, match=f"from 0 to 3.*Received: {found}"):
        rk.data.Collection(list(map(str, range(40))), [""] * 40, labels, list("abcd"))


@shapes
def test_scores_and_closed_forms(classes):
    models = [rk.HashingModel(None, 3, 4, "cca-itq") for _ in range(2)]
    for model, labels in zip(models, (classes, HOT), strict=True):
        model.solve(X, labels)
    codes, others = (model.encode(X)["code"] for model in models)
    np.testing.assert_equal(codes, others)
    expected = rk.evaluate(codes[:3], codes, HOT[:3], HOT)
    assert rk.evaluate(codes[:3], codes, classes[:3], classes) == expected


@shapes
@pytest.mark.parametrize(
    "loss",
    [
        rk.losses.RankConsistencyLoss(),
        rk.losses.ListwiseLoss(relevance="jaccard"),
        rk.losses.MultiLabelSoftmaxLoss(),
        rk.losses.MultiLabelClusteringLoss(),
        *(getattr(baselines, f"{name}Loss")() for name in ("DPSH", "DSRH", "DTSH", "ISDH")),
    ],
    ids=lambda loss: loss.name,
)
def test_each_loss(loss, classes):
    u = np.tanh(X[:, :4])
    assert float(loss(classes, u)) == pytest.approx(float(loss(HOT, u)))


def test_what_cannot_take_class_numbers_says_so():
    with pytest.raises(rk.InputError, match="multi-hot"):
        baselines.CSQLoss()(CLASSES[:, None], X)
    with pytest.raises(rk.InputError, match="under the number of classes"):
        rk.losses.MultiLabelSoftmaxLoss()(CLASSES, X[:, :3])
