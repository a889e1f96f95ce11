"""Keras's arguments do with a HashingModel what the manual's table says."""

import inspect
import re
from pathlib import Path

import keras
import numpy as np
import pytest
from sklearn.metrics import roc_auc_score

import rcdh_keras as rk
from rcdh_keras.data.decoding.fitting import resized
from tests import samples

X, Y = samples.feature_set(40)
WEIGHTS = np.linspace(0, 2, 40)
METHODS = ("compile", "fit", "evaluate", "predict")


def compiled(method="listwise", optimizer="sgd", **options):
    keras.utils.set_random_seed(0)
    quick = {"code_steps": 1, "completeness": 1} if method == "label-first" else {}
    names = list("abcdef")
    model = rk.HashingModel(None, 8, 6, method, names, hidden_units=8, dropout=0, **quick)
    model.compile(optimizer, **{"run_eagerly": True} | options)
    return model


def outcome(of, **given):
    """What a call returns. It is eager unless that is what is asked."""
    model, calls = compiled(**given if of == "compile" else {}), []
    given = {} if of == "compile" else given
    arguments = {"x": X, "batch_size": 8, "verbose": 0} | ({} if of == "predict" else {"y": Y})
    if "callbacks" in given:
        given = {"callbacks": [callback := keras.callbacks.Callback()]}
        callback.on_test_end = callback.on_predict_end = callback.on_train_end = calls.append
    if of in ("compile", "fit"):
        arguments |= {"epochs": 2, "validation_data": (X[:16], Y[:16]), "shuffle": False}
    result = getattr(model, "fit" if of == "compile" else of)(**arguments | given)
    return repr((getattr(result, "history", result), len(calls)))


# For each entry of the table: the arguments, and whether they change the outcome.
WORKS = {
    "optimizer": ({"optimizer": "adam"}, True),
    "run_eagerly": ({"run_eagerly": False}, None),
    "steps_per_execution": ({"steps_per_execution": 2, "run_eagerly": False}, None),
    "jit_compile": ({"jit_compile": True, "run_eagerly": False}, None),
    "auto_scale_loss": ({"auto_scale_loss": False}, False),
    "loss": ({"loss": rk.losses.RankConsistencyLoss()}, True),
    "metrics": ({"metrics": [rk.metrics.NDCG()]}, True),
    "weighted_metrics": ({"weighted_metrics": [rk.metrics.ACG()]}, True),
    "x": ({"x": X[::-1]}, True),
    "x in a dict or a list": ({"x": {"features": [X]}}, False),
    "y": ({"y": Y[::-1]}, True),
    "batch_size": ({"batch_size": 7}, None),
    "verbose": ({"verbose": 2}, False),
    "callbacks": ({"callbacks": True}, True),
    "sample_weight": ({"sample_weight": WEIGHTS}, True),
    "class_weight": ({"class_weight": {0: 3}}, True),
    "epochs": ({"epochs": 1}, True),
    "initial_epoch": ({"initial_epoch": 1}, True),
    "steps_per_epoch": ({"steps_per_epoch": 2}, True),
    "shuffle": ({"shuffle": True}, True),
    "validation_data": ({"validation_data": ({"features": X}, Y)}, True),
    "validation_split": ({"validation_data": None, "validation_split": 0.5}, True),
    "validation_steps": ({"validation_steps": 1}, True),
    "validation_batch_size": ({"validation_batch_size": 16}, True),
    "validation_freq": ({"validation_freq": 2}, True),
    "steps": ({"steps": 2}, True),
    "return_dict": ({"return_dict": True}, True),
}
REFUSED = {
    "metrics of Keras with c-rcdh": ({"method": "c-rcdh", "metrics": ["auc"]}, "label-first"),
    "loss_weights": ({"loss_weights": [2]}, "settings"),
    "x with several inputs": ({"x": {"a": X, "b": X}}, "takes one input"),
    "x as a Collection": ({"x": rk.data.Collection(["a"], ["a"], [[1]], ["b"])}, "to_dataset"),
    "sample_weight for each photo and label": ({"sample_weight": Y}, "whole photos"),
}


@pytest.mark.slow
def test_the_manuals_table_is_true():
    page = (Path(__file__).parents[2] / "docs/keras.md").read_text().replace("`", "")
    rows = re.findall(r"^\| (.+) \| (.+) \| (Works|Refused: \w)", page, re.MULTILINE)
    table = {
        (of, entry): result
        for methods, entries, result in rows
        for of in methods.split(", ")
        for entry in entries.split(", ")
    }
    for of in METHODS:
        stock = list(inspect.signature(getattr(keras.Model, of)).parameters)[1:]
        assert {(of, name) for name in stock if name != "kwargs"} <= table.keys()
    assert {entry for _, entry in table} == WORKS.keys() | REFUSED.keys()
    usual = {of: outcome(of) for of in METHODS}
    for (of, entry), result in table.items():
        if result == "Works":
            arguments, changes = WORKS[entry]
            found = outcome(of, **arguments)
            assert "nan" not in found and changes in (None, found != usual[of]), (of, entry)
        else:
            with pytest.raises(rk.InputError, match=REFUSED[entry][1]):
                outcome(of, **REFUSED[entry][0])


@pytest.mark.slow
@pytest.mark.versions
def test_each_metric_gets_the_output_that_it_can_score(tmp_path):
    def widest(labels, u):
        return float(u.shape[1])

    metrics = [keras.metrics.AUC(2000, multi_label=True, name="auc"), "accuracy", widest]
    ours = [rk.metrics.NDCG(3), rk.metrics.NDCG(3, name="weighted")]
    model = compiled(
        "label-first", metrics=[*metrics, ours[0]], weighted_metrics=ours[1:], run_eagerly=False
    )
    model.fit({"features": X}, {"labels": Y}, verbose=0)
    model.save(tmp_path / "model.keras")
    model = keras.saving.load_model(tmp_path / "model.keras", {"widest": widest})
    logs, relaxed = model.evaluate(X, Y, 40, 0, WEIGHTS, return_dict=True), model.relaxed(X)
    relaxed = keras.tree.map_structure(samples.array, relaxed)
    codes = np.stack([relaxed["query_code"], relaxed["code"]], 1)
    assert logs["auc"] == pytest.approx(roc_auc_score(Y, relaxed["label_scores"]), abs=0.01)
    assert logs["accuracy"] == pytest.approx(np.mean(np.round(relaxed["label_scores"]) == Y))
    assert logs["batch_ndcg_at_3"] == pytest.approx(float(rk.metrics.NDCG(3)(Y, codes)))
    assert logs["weighted"] == pytest.approx(float(rk.metrics.NDCG(3)(Y, codes, WEIGHTS)))
    assert logs["widest"] == 8


def test_a_photo_weighs_as_much_as_its_heaviest_label():
    weights = np.where(Y.any(1), (Y * [5, 0.5, 1, 1, 1, 2]).max(1), 1)
    losses = [
        float(compiled().train_on_batch(X, Y, return_dict=True, **given)["loss"])
        for given in (
            {"sample_weight": weights * WEIGHTS},
            {"class_weight": {"a": 5, 1: 0.5, "f": 2}, "sample_weight": WEIGHTS},
            {"class_weight": [5, 0.5, 1, 1, 1, 2], "sample_weight": WEIGHTS},
            {"sample_weight": WEIGHTS},
        )
    ]
    assert losses[1:3] == pytest.approx([losses[0]] * 2) and losses[3] < 0.9 * losses[0]
    weighted = rk.losses.ListwiseLoss(label_weights={0: 5, 1: 0.5, 5: 2})
    weighted = keras.losses.deserialize(keras.losses.serialize(weighted))
    assert float(weighted(Y, X)) == pytest.approx(float(rk.losses.ListwiseLoss()(Y, X, weights)))
    as_main_loss, plain = (
        compiled(loss=loss).test_on_batch(X, Y, given, return_dict=True)["main_loss"]
        for loss, given in ((weighted, None), (rk.losses.ListwiseLoss(), weights))
    )
    assert as_main_loss == pytest.approx(plain)


def test_class_numbers_are_weighed_as_keras_does():
    classes, loss = np.arange(40) % 4, rk.losses.ListwiseLoss(label_weights={1: 3})
    expected = rk.losses.ListwiseLoss()(classes, X, np.where(classes == 1, 3, 1))
    assert float(loss(classes, X)) == float(loss(classes[:, None], X)) == float(expected)


def test_label_weights_last_for_one_fit_and_leave_validation_alone():
    model = compiled(optimizer=keras.optimizers.SGD(0.0), run_eagerly=False)
    first, second = (
        model.fit(X, Y, 40, verbose=0, validation_data=(X, Y), class_weight=weights).history
        for weights in ([2] * 6, None)
    )
    assert first["loss"][0] > 1.5 * second["loss"][0]
    assert first["val_loss"] == pytest.approx(second["val_loss"], 1e-3)


@pytest.mark.parametrize(
    ("weights", "message"),
    [({6: 2}, "0 to 5"), ({"z": 2}, "no label 'z'"), ({0: -1}, "at least 0"), ([1, 2], "each")],
)
def test_wrong_label_weights_are_named(weights, message):
    with pytest.raises(rk.InputError, match=message):
        compiled().fit(X, Y, class_weight=weights)


def test_our_losses_name_what_is_wrong_with_their_weights():
    with pytest.raises(rk.InputError, match="one number a photo"):
        rk.losses.RankConsistencyLoss()(Y, X, Y)
    with pytest.raises(rk.InputError, match="weights for 9 labels"):
        rk.losses.RankConsistencyLoss(label_weights={8: 2})(Y, X)


@pytest.mark.slow
@pytest.mark.versions
@pytest.mark.tensorflow
def test_stock_export_works_after_fit_on_grey_images_in_a_dict(tmp_path):
    import tensorflow as tf

    images = np.random.default_rng(0).uniform(0, 255, (40, 20, 28, 1)).astype("float32")
    model = rk.HashingModel(samples.tiny_backbone(), 8, 6, hidden_units=8)
    model.compile("adam")
    batches = samples.batches(({"image": images}, Y), 20)
    model.fit(batches, verbose=0, class_weight={0: 2})
    model.export(str(tmp_path), verbose=False)
    photos = resized(images, samples.SIZE, 2).numpy().repeat(3, 3)
    loaded = tf.saved_model.load(str(tmp_path))
    served = loaded.serve(photos)
    np.testing.assert_allclose(served, model.predict(batches, verbose=0), atol=1e-4)
    np.testing.assert_allclose(served, model.encode(batches)["embedding"], atol=1e-4)
