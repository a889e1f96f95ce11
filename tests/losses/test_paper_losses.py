"""The paper's formulas, as plain loops, against the vectorised losses."""

import keras
import numpy as np
import pytest

import rcdh_keras as rk
from tests.samples import EXACT, array, values_and_gradient

RANDOM = np.random.default_rng(0)
LABELS = (RANDOM.random((9, 7)) < 0.5).astype(float)
LABELS[0], LABELS[1] = 0, 1  # No label, and all of them: this leaves gaps between the counts.
U = RANDOM.uniform(-1.2, 1.2, (9, 12))


def sigmoid(z):
    return 1 / (1 + np.exp(-z))


def intervals_of(counts, bits, kind):
    levels = sorted(set(counts), reverse=True)
    if kind == "overlapping":
        step = bits / (levels[0] - levels[-1] + 2)
        return {p: (step * (levels[0] - p), step * (levels[0] - p + 2)) for p in levels}
    gaps = [1] + [levels[j - 1] - levels[j] for j in range(1, len(levels))]
    edges = np.cumsum([0, *gaps]) * bits / sum(gaps)
    return {p: (edges[j], edges[j + 1]) for j, p in enumerate(levels)}


def rank_loops(
    labels, u, gamma=16, intervals="overlapping", normalize=True, list_size=None, rows=None
):
    """Values for the first `rows` samples, and the gradient of their sum by the paper's rule."""
    count, bits = u.shape
    scale = gamma / bits if normalize else 1
    values, gradient = np.zeros(rows or count), np.zeros_like(u)
    for i in range(len(values)):
        entries = sorted(range(count), key=lambda k: -labels[i] @ labels[k])[:list_size]
        bounds = intervals_of([labels[i] @ labels[k] for k in entries], bits, intervals)
        for k in entries:
            lower, upper = bounds[labels[i] @ labels[k]]
            distance = (bits - u[i] @ u[k]) / 2
            a, b = scale * (distance - lower), scale * (upper - distance)
            values[i] -= (np.log(sigmoid(a)) + np.log(sigmoid(b))) / len(entries)
            pull = scale / 2 * (sigmoid(b) - sigmoid(a)) / len(entries)
            gradient[i] += pull * u[k]
            gradient[k] += pull * u[i]
    return values, gradient


def assert_same(found, expected, tolerance=EXACT):
    for one, other in zip(found, expected, strict=True):
        np.testing.assert_allclose(one, other, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", EXACT), ("float32", 1e-4)])
@pytest.mark.parametrize("list_size", [None, 4, 100])
@pytest.mark.parametrize("normalize", [True, False])
@pytest.mark.parametrize("intervals", ["overlapping", "partition"])
def test_rank_consistency(intervals, normalize, list_size, dtype, tolerance):
    options = {"gamma": 10, "intervals": intervals, "normalize": normalize, "list_size": list_size}
    loss = rk.losses.RankConsistencyLoss(**options, reduction=None, dtype=dtype)
    found = values_and_gradient(lambda u: loss(LABELS, u), U, dtype)
    assert_same(found, rank_loops(LABELS, U, **options), tolerance)


@pytest.mark.parametrize("list_size", [None, 5])
def test_rank_list_with_a_memory_that_is_not_full(list_size):
    memory = rk.layers.RankMemory(20)
    memory(U[3:], LABELS[3:], training=True)
    loss = rk.losses.RankConsistencyLoss(list_size=list_size, with_memory=True, reduction=None)
    found = values_and_gradient(lambda u: loss(LABELS[:3], memory(u, LABELS[:3])), U[:3], "float32")
    values, gradient = rank_loops(LABELS, U, list_size=list_size, rows=3)
    assert_same(found, (values, gradient[:3]), 1e-4)


@pytest.mark.parametrize("shape", [(1, 12), (9, 1)])
def test_rank_consistency_for_one_sample_and_for_one_bit(shape):
    labels, u = LABELS[-shape[0] :], U[: shape[0], : shape[1]]
    loss = rk.losses.RankConsistencyLoss(reduction=None, dtype="float64")
    assert_same(values_and_gradient(lambda u: loss(labels, u), u, "float64"), rank_loops(labels, u))


@pytest.mark.parametrize("bounded", [True, False])
def test_softmax(bounded):
    logits, values, gradient = U[:, :7], [], []
    for y, z in zip(LABELS, logits, strict=True):
        times = y.sum() if bounded else 1
        values.append(-np.log(np.exp(y @ z) / np.exp(z).sum() ** times))
        gradient.append(times * np.exp(z) / np.exp(z).sum() - y)
    loss = rk.losses.MultiLabelSoftmaxLoss(bounded, reduction=None, dtype="float64")
    assert_same(
        values_and_gradient(lambda z: loss(LABELS, z), logits, "float64"), (values, gradient)
    )


def test_clustering_with_its_centres():
    memory, loss = (
        rk.layers.CenterMemory(7, alpha=0.4),
        rk.losses.MultiLabelClusteringLoss(reduction=None),
    )
    centres = np.zeros((7, 12))
    for u in (U, U[::-1] / 2, -U):
        values, gradient = np.zeros(9), np.zeros_like(u)
        for i, t in np.argwhere(LABELS):
            values[i] += ((u[i] - centres[t]) ** 2).sum() / 2 / (LABELS[i].sum() + 1e-7)
            gradient[i] += (u[i] - centres[t]) / (LABELS[i].sum() + 1e-7)
        found = values_and_gradient(
            lambda u: loss(LABELS, memory(u, LABELS, training=True)), u, "float32"
        )
        assert_same(found, (values, gradient), 1e-4)
        for t in range(7):
            delta = sum(LABELS[i, t] * (centres[t] - u[i]) for i in range(9))
            centres[t] -= 0.4 * delta / (LABELS[:, t].sum() + 1e-7)
        np.testing.assert_allclose(memory.centers.numpy(), centres, atol=1e-5)


def test_quantization():
    u = np.where(abs(U) < 0.1, 0, U)
    signs = np.where(u > 0, 1, -1)
    loss = rk.losses.QuantizationLoss(reduction=None, dtype="float64")
    expected = ((signs - u) ** 2).sum(1), 2 * (u - signs)
    assert_same(values_and_gradient(lambda u: loss(LABELS, u), u, "float64"), expected)


def test_model_weighs_the_terms_as_the_paper_does():
    model = rk.HashingModel(None, 12, 7)
    model.compile()
    logs, u = model.evaluate(U, LABELS, return_dict=True, verbose=0), array(model(U))
    assert logs["rank_loss"] == pytest.approx(rank_loops(LABELS, u)[0].mean(), 1e-4)
    others = (
        20 * logs["classification_loss"]
        + 20 * logs["clustering_loss"]
        + 50 * logs["quantization_loss"]
    )
    assert 10_000 * logs["loss"] == pytest.approx(10_000 * logs["rank_loss"] + others, 1e-5)


@pytest.mark.parametrize(
    "loss",
    [
        rk.losses.RankConsistencyLoss(4, "partition", False, 3),
        rk.losses.MultiLabelSoftmaxLoss(bounded=False),
        rk.losses.MultiLabelClusteringLoss(),
        rk.losses.QuantizationLoss(),
        rk.losses.ListwiseLoss(3, "jaccard", 2),
        rk.losses.baselines.CSQLoss(),
        rk.losses.baselines.DPSHLoss(3),
        rk.losses.baselines.DSRHLoss(0.3),
        rk.losses.baselines.DTSHLoss(0.2),
        rk.losses.baselines.ISDHLoss(2),
    ],
    ids=lambda loss: type(loss).__name__,
)
def test_every_loss_survives_its_config_and_a_batch_of_one(loss):
    again, u = keras.losses.deserialize(keras.losses.serialize(loss)), U[:, :7] / 1.3
    assert float(again(LABELS, u)) == float(loss(LABELS, u))
    for row in (0, 1):
        found = values_and_gradient(lambda u, y=LABELS[[row]]: loss(y, u), u[:1], "float32")
        assert all(np.isfinite(part).all() for part in found)


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="intervals='even'"):
        rk.losses.RankConsistencyLoss(intervals="even")
    with pytest.raises(ValueError, match="gamma=-1"):
        rk.losses.RankConsistencyLoss(gamma=-1)
    with pytest.raises(ValueError, match="one column a label"):
        rk.losses.MultiLabelSoftmaxLoss()(LABELS, U)
