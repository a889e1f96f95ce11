"""Losses and metrics leave out what is unknown, and refuse what is no label, compiled or not."""

import keras
import numpy as np
import pytest

import rcdh_keras as rk
from tests import samples

X, Y = samples.feature_set(48)
KIND = np.arange(48) % 6
REFUSED = ValueError  # Keras wraps what a loss raises.
if samples.ON_TENSORFLOW:
    import tensorflow as tf

    REFUSED = (rk.InputError, tf.errors.InvalidArgumentError)
NO_LABELS = {
    "family and kind": np.stack([KIND // 3, KIND], 1),
    "padded lists": np.stack([KIND, np.where(KIND % 2, -1, 5 - KIND)], 1),
    "signs": 2 * Y - 1,
    "fractions for classes": KIND + 0.5,
    "NaN": np.where(Y, np.nan, 0),
}
BASELINES = rk.losses.baselines
OF_PAIRS = [rk.losses.RankConsistencyLoss, rk.losses.ListwiseLoss, BASELINES.DPSHLoss]
OF_PAIRS += [BASELINES.ISDHLoss]
OF_COLUMNS = [rk.losses.MultiLabelSoftmaxLoss, BASELINES.MDSHLoss, BASELINES.OrthoHashLoss]
compiled_or_not = pytest.mark.parametrize("xla", [False, True])


def own_model(loss=None, xla=False, **options):
    """Without any layer of ours."""
    inputs = keras.Input(X.shape[1:])
    model = keras.Model(inputs, keras.layers.Dense(6, "tanh")(inputs))
    model.compile("adam", loss or rk.losses.ListwiseLoss(), jit_compile=xla, **options)
    return model


def relaxed(rows=48, width=6):
    return np.tanh(np.random.default_rng(0).normal(size=(rows, width))).astype("float32")


@pytest.mark.parametrize("kind", [*OF_PAIRS, *OF_COLUMNS, rk.metrics.NDCG, rk.metrics.ACG])
@pytest.mark.parametrize("labels", [Y, KIND], ids=["multi-hot", "classes"])
def test_a_photo_of_which_nothing_is_known_changes_nothing(kind, labels):
    with_unknown = np.concatenate([-np.ones_like(labels[:8]), labels[8:]])
    without = kind()(labels[8:], relaxed()[8:])
    assert float(kind()(with_unknown, relaxed())) == pytest.approx(float(without), rel=1e-5)


@pytest.mark.parametrize("kind", [*OF_PAIRS[:3], BASELINES.DTSHLoss])
def test_a_pair_that_an_unknown_label_leaves_open_is_not_pushed_apart(kind):
    def push(third):
        loss, labels = kind(reduction=None), np.array([[1, 0], [1, 0], third, [0, 1]])
        _, gradient = samples.values_and_gradient(lambda u: loss(labels, u)[0], relaxed(4))
        return np.abs(gradient[2]).max()

    assert push([-1, 1]) == 0 < push([0, 1]) == push([0, -1])


@pytest.mark.parametrize("kind", OF_COLUMNS)
def test_the_score_of_an_unknown_label_is_left_alone(kind):
    labels, scores = np.concatenate([Y[:, :5], -np.ones((48, 1))], 1), relaxed()
    assert float(kind()(labels, scores)) == pytest.approx(float(kind()(Y[:, :5], scores[:, :5])))


@pytest.mark.parametrize("name", NO_LABELS)
@pytest.mark.parametrize("kind", [rk.losses.RankConsistencyLoss, rk.metrics.NDCG])
def test_what_is_no_label_is_refused(kind, name):
    with pytest.raises(rk.InputError, match="multi-hot"):
        kind()(NO_LABELS[name], relaxed())


def test_mixed_up_labels_pass():
    assert float(rk.losses.ListwiseLoss()((Y + Y[::-1]) / 2, relaxed())) > 0


@compiled_or_not
@pytest.mark.parametrize(
    ("loss", "labels"),
    [
        (rk.losses.ListwiseLoss(), NO_LABELS["family and kind"]),
        (rk.losses.MultiLabelSoftmaxLoss(), KIND + 1),
    ],
)
def test_fit_and_evaluate_refuse_them_and_the_weights_stay(xla, loss, labels):
    before = (model := own_model(loss, xla)).get_weights()
    for call in (model.fit, model.evaluate, model.fit):
        with pytest.raises(REFUSED, match="Labels must be"):
            call(X, labels, batch_size=48, verbose=0)
    assert all(map(np.array_equal, before, model.get_weights()))
    assert np.isfinite(model.fit(X, Y, batch_size=48, verbose=0).history["loss"]).all()


@compiled_or_not
def test_a_metric_refuses_them_beside_any_loss(xla):
    model = own_model(lambda _, u: u**2, xla, metrics=[rk.metrics.NDCG()])
    with pytest.raises(REFUSED, match="Labels must be"):
        model.fit(X, NO_LABELS["padded lists"], batch_size=48, verbose=0)


@compiled_or_not
def test_class_weight_is_refused_where_keras_gets_it_wrong(xla, tmp_path):
    model, weights = own_model(xla=xla), {"class_weight": {3: 10.0}, "batch_size": 48, "verbose": 0}
    with pytest.raises(REFUSED, match="first label alone"):
        model.fit(X, Y, **weights)
    assert np.isfinite(model.fit(X, np.eye(6)[KIND], **weights).history["loss"]).all()
    model.save(tmp_path / "model.keras")
    assert keras.saving.load_model(tmp_path / "model.keras").evaluate(X, Y, verbose=0) > 0


def test_the_callback_catches_class_weight_beside_any_loss():
    callback = rk.RetrievalCallback((X[:8], Y[:8]), (X[8:], Y[8:]))
    with pytest.raises(rk.InputError, match="first label alone"):
        own_model("mse").fit(X, Y, class_weight={3: 10.0}, callbacks=[callback], verbose=0)


@compiled_or_not
def test_a_nan_among_an_own_models_inputs_stops_fit(xla):
    (inputs := X.copy())[40, 3] = np.nan
    with pytest.raises(REFUSED, match="NaN"):
        own_model(xla=xla).fit(inputs, Y, batch_size=48, verbose=0)


@compiled_or_not
def test_a_nan_never_reaches_a_hashing_models_weights(xla):
    model = rk.HashingModel(None, 16, 6, hidden_units=16)
    model.compile("adam", jit_compile=xla)
    for spoilt in range(3):
        parts = [X.copy(), Y.copy(), np.ones(48, "float32")]
        parts[spoilt].flat[-1] = np.nan
        with pytest.raises(rk.InputError, match="NaN"):
            model.fit(*parts[:2], sample_weight=parts[2], batch_size=16, shuffle=False, verbose=0)
        assert all(np.isfinite(weight).all() for weight in model.get_weights())


def test_weights_that_are_nan_give_no_codes():
    (model := rk.HashingModel(None, 16, 6, hidden_units=16)).build(X.shape)
    model.heads[0].bias.assign(np.full(16, np.nan))
    with pytest.raises(rk.InputError, match="NaN"):
        model.encode(X)
