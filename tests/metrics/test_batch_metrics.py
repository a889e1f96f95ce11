import keras
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rcdh_keras as rk
from tests import samples

X, Y = samples.feature_set(64)


def reference(batches, k):
    """NDCG and ACG, one query at a time."""
    scores, counted = [], []
    for labels, u, weights in batches:
        query, stored = (u[:, 0], u[:, 1]) if u.ndim == 3 else (u, u)
        for row in range(len(u)):
            others = [other for other in range(len(u)) if other != row]
            others.sort(key=lambda other: ((query[row] > 0) != (stored[other] > 0)).sum())
            common = [int(labels[row] @ labels[other]) for other in others]
            if any(common):
                found, best = (
                    sum((2**r - 1) / np.log2(rank + 2) for rank, r in enumerate(order[:k]))
                    for order in (common, sorted(common, reverse=True))
                )
                scores.append([found / best, np.mean(common[:k])])
                counted.append(weights[row])
    return np.average(scores, 0, counted) if scores else [0, 0]


@given(
    st.integers(0, 999),
    st.lists(st.integers(1, 24), min_size=1, max_size=3),
    st.sampled_from([(1,), (3,), (64,), (2, 2)]),  # With so few bits, nearly all distances tie.
    st.sampled_from([2, 6, 900]),
    st.integers(1, 30),
    st.booleans(),
)
def test_they_equal_a_reference(seed, sizes, shape, num_labels, k, as_classes):
    random, metrics, batches = (
        np.random.default_rng(seed),
        [rk.metrics.NDCG(k), rk.metrics.ACG(k)],
        [],
    )
    for size in sizes:
        classes = random.integers(num_labels, size=size)
        hot = np.eye(num_labels)[classes] if as_classes else random.random((size, num_labels)) < 0.4
        u, weights = random.integers(-1, 2, (size, *shape)) / 2, random.uniform(0.1, 2, size)
        batches.append((hot.astype(int), u, weights))
        for metric in metrics:
            metric.update_state(classes if as_classes else hot, u, weights)
    assert [float(m.result()) for m in metrics] == pytest.approx(reference(batches, k), 1e-4, 1e-6)


def test_a_batch_scores_as_a_gallery_that_searches_itself():
    codes = np.packbits(X > 0, axis=1)
    expected = rk.evaluate(codes, codes, Y, Y, 5, exclude_self=True)
    assert float(rk.metrics.NDCG(5)(Y, X)) == pytest.approx(expected["ndcg"])
    assert float(rk.metrics.ACG(5)(Y, X)) == pytest.approx(expected["acg"])


@pytest.mark.parametrize(
    ("policy", "jit"),
    [
        ("float32", False),
        pytest.param("mixed_float16", False, marks=[pytest.mark.slow, pytest.mark.versions]),
        pytest.param("mixed_bfloat16", True, marks=[pytest.mark.slow, pytest.mark.versions]),
    ],
)
def test_fit_shows_them_and_they_are_saved(policy, jit, tmp_path):
    keras.config.set_dtype_policy(policy)
    try:
        model = keras.Sequential([keras.Input((24,)), keras.layers.Dense(16, "tanh")])
        metrics = [rk.metrics.NDCG(k=3), rk.metrics.ACG(k=3)]
        model.compile("adam", rk.losses.ListwiseLoss(), metrics=metrics, jit_compile=jit)
    finally:
        keras.config.set_dtype_policy("float32")
    stop = keras.callbacks.EarlyStopping("batch_ndcg_at_3")  # It needs no `mode`.
    model.fit(X, Y, callbacks=[stop], verbose=0)
    assert stop.monitor_op(2, 1)
    model.save(tmp_path / "model.keras")
    logs = keras.saving.load_model(tmp_path / "model.keras").evaluate(X, Y, 40, 0, return_dict=True)
    u = model.predict(X, 40, verbose=0).astype(np.float32)
    expected = reference([(Y[at], u[at], np.ones(40)) for at in (slice(40), slice(40, 64))], 3)
    assert [logs["batch_ndcg_at_3"], logs["batch_acg_at_3"]] == pytest.approx(expected, 1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [((Y, keras.ops.ones((64, 3, 8))), r"\[batch, bits\]"), ((Y, X, Y), "one number a photo")],
)
def test_mistakes_are_named(arguments, message):
    with pytest.raises(rk.InputError, match=message):
        rk.metrics.NDCG()(*arguments)
