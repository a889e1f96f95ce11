"""Any kind of batches serves wherever batches are taken, on any back end."""

import keras
import numpy as np
import pytest

import rcdh_keras as rk
from tests import samples

X, Y = samples.feature_set(120)


@pytest.mark.filterwarnings("error::UserWarning")
def test_the_back_ends_own_dataset_serves_as_arrays_do(tmp_path):
    model = rk.HashingModel(None, 16, 6, "label-first", hidden_units=8, code_units=8, code_steps=4)
    model.compile("adam")
    queries, gallery = (samples.batches((X[at], Y[at]), 20) for at in (slice(40), slice(40, None)))
    watch = rk.RetrievalCallback(queries, gallery, 10, tmp_path)
    history = model.fit(gallery, callbacks=[watch], verbose=0).history
    model.fit_look(gallery)
    found, expected = model.encode(gallery), model.encode(X)
    assert all((found[code] == expected[code][40:]).all() for code in ("code", "look_code"))
    scores = rk.evaluate(expected["query_code"][:40], found["code"], Y[:40], Y[40:], 10)
    assert history["val_ndcg@10"] == pytest.approx([scores["ndcg"]])
    assert next(tmp_path.glob("events.*")).stat().st_size > 1000


def test_a_collections_batches_differ_by_epoch_and_hold_each_photo_once(photos):
    batches = photos.to_dataset(50, training=True, image_size=8)
    first, second = (np.concatenate([images for images, _ in batches]) for _ in range(2))
    assert first.shape == (120, 8, 8, 3) and first.dtype == np.float32 and (first != second).any()
    assert sorted(map(bytes, first)) == sorted(map(bytes, second))


def test_a_loop_of_ones_own_gets_the_loss_that_evaluate_gives():
    model = rk.HashingModel(None, 16, 6, hidden_units=8)
    model.compile("adam")
    logged = model.evaluate(X, Y, 120, verbose=0, return_dict=True)["loss"]
    assert float(model.compute_loss(X, Y, training=False)) == pytest.approx(logged, 1e-4)
    assert tuple(model(X, training=True).shape) == (120, 16)


def test_the_steps_of_fit_leave_alone_what_a_callback_trains():
    model = rk.HashingModel(None, 16, 6, "label-first", hidden_units=8, code_units=8)
    model.build(X.shape)
    model.compile(keras.optimizers.AdamW(0.1, weight_decay=1))
    before = [head.get_weights() for head in model.heads]
    model.train_on_batch(X, Y)
    pairs = zip(before, model.heads, strict=True)
    assert [all(map(np.array_equal, old, new.get_weights())) for old, new in pairs] == [0, 1, 1]


@pytest.mark.skipif(samples.ON_TENSORFLOW, reason="It can export.")
def test_asking_for_an_export_says_how(trained, tmp_path):
    with pytest.raises(rk.InputError, match=r"model\.save.*rcdh export"):
        rk.export(trained, tmp_path)
