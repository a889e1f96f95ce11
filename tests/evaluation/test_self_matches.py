"""Queries that are also in the gallery."""

import json
import shutil
import warnings

import keras
import numpy as np
import pytest
import tensorflow as tf
from hypothesis import assume, given
from hypothesis import strategies as st

import rcdh_keras as rk
from rcdh_keras.codes import pack
from rcdh_keras.evaluation.watching.evaluation_sets import SetEncoder
from tests import samples

X, Y = samples.feature_set(200)
NOISE = np.random.default_rng(0).normal(size=(200, 24)).astype("float32")
MEANS = ("ndcg", "acg", "map", "jaccard", "recall", "map_all", "tie_aware_ndcg", "tie_aware_map")


@given(st.integers(0, 999), st.integers(2, 40), st.integers(1, 50), st.booleans(), st.booleans())
def test_leaving_a_row_out_is_searching_a_gallery_without_it(seed, size, k, floats, many_labels):
    random = np.random.default_rng(seed)
    u, asked = (random.choice([-1.0, 1.0], (count, 3)) for count in (size, 5))
    u, asked = (u, asked) if floats else (pack(u), pack(asked))
    y = random.random((size, 300 if many_labels else 3)) < (0.05 if many_labels else 0.4)
    rows, each = random.integers(size, size=5), []
    for at, row in enumerate(rows):
        others = np.arange(size) != row
        if (y[others] & y[row]).any():
            sides = asked[[at]], u[others], y[[row]], y[others]
            each.append(rk.evaluate(*sides, k, True, recall=True))
    assume(each)
    found = rk.evaluate(asked, u, y[rows], y, k, True, recall=True, exclude_self=rows)
    for name in set(MEANS) & found.keys():
        assert found[name] == pytest.approx(np.mean([one[name] for one in each])), name


@pytest.mark.parametrize("codes", [pack(NOISE), NOISE])
def test_evaluate_sees_them_by_codes_and_labels(codes):
    rows = np.random.default_rng(0).permutation(200)[:30]
    sides = codes[rows], codes, Y[rows], Y
    with pytest.raises(rk.InputError, match="also in the gallery"):
        rk.evaluate(codes[:60], codes[45:], Y[:60], Y[45:])
    with warnings.catch_warnings(action="error"):
        honest = rk.evaluate(*sides, k=1, exclude_self=True)
        assert honest == rk.evaluate(*sides, k=1, exclude_self=rows) and honest["ndcg"] < 0.5
        assert rk.evaluate(*sides, k=1) == honest
        assert rk.evaluate(codes, codes, Y, Y, k=1)["ndcg"] < 0.5
        assert rk.evaluate(*sides, k=1, exclude_self=False)["ndcg"] == 1
    with pytest.raises(rk.InputError, match="each query's row"):
        rk.evaluate(codes[:60], codes[45:], Y[:60], Y[45:], exclude_self=True)
    with pytest.raises(rk.InputError, match="to 199"):
        rk.evaluate(*sides, exclude_self=rows + 200)


@pytest.mark.parametrize("bits", [1, 4, 8, 12, 24])
def test_other_photos_with_equal_codes_are_not_taken_for_them(bits):
    with warnings.catch_warnings(action="error"):
        for count in (2, 20, 100, 180):
            codes = pack(X[:, :bits])
            rk.evaluate(codes[:count], codes[count:], Y[:count], Y[count:])


def score(model, queries, gallery, **options):
    callback, logs = rk.RetrievalCallback(queries, gallery, k=1, **options), {}
    callback.set_model(model)
    callback.set_params({"epochs": 1})
    callback.on_train_begin()
    callback.on_epoch_end(0, logs)
    return logs["val_ndcg@1"]


def shuffled(*arrays):
    return tf.data.Dataset.from_tensor_slices(arrays).shuffle(200).batch(64)


def with_vectors(x, y):
    ids = list(map(str, range(len(x))))
    return rk.data.Collection(ids, ids, y, list("abcdef")).with_vectors(x)


@pytest.mark.parametrize(
    ("queries", "gallery"),
    [
        (lambda x, y: (x.astype("float64"), y), lambda *arrays: arrays),
        (shuffled, with_vectors),
        (with_vectors, with_vectors),
    ],
)
def test_the_callback_sees_them_in_any_form(queries, gallery):
    model = keras.Sequential([keras.Input((24,)), keras.layers.Identity()])
    sides, codes = (queries(NOISE[:60], Y[:60]), gallery(NOISE[20:], Y[20:])), pack(NOISE)
    own = np.maximum(np.arange(60) - 20, -1)
    expected = rk.evaluate(codes[:60], codes[20:], Y[:60], Y[20:], 1, exclude_self=own)["ndcg"]
    with warnings.catch_warnings(action="error"):
        assert score(model, *sides) == pytest.approx(expected)
        assert score(model, *sides, exclude_self=False) > expected + 0.3


@pytest.mark.slow
def test_photos_are_known_as_arrays_and_as_copies(trained, exported, photos, tmp_path):
    ((images, labels),) = photos.subset(slice(9)).to_dataset(image_size=(20, 24))
    sides = SetEncoder(trained, None)
    sides((images.numpy().astype("uint8"), labels.numpy()), photos)
    assert sides.own_rows().tolist() == [*range(9)]
    copies = [shutil.copy(path, tmp_path) for path in photos.paths[:20]]
    rk.data.Collection(copies, copies, photos.labels[:20], photos.label_names).save(
        tmp_path / "q.csv"
    )
    photos.subset(slice(15, None)).save(tmp_path / "g.csv")
    command = "evaluate", exported, "--queries", tmp_path / "q.csv", "--gallery", tmp_path / "g.csv"
    for flags, k in (([], 104), (["--no-exclude-self"], 105)):
        done = samples.rcdh(*command, *flags, "--json", "-k", 500)
        assert not done.err and json.loads(done.out)["k"] == k
    assert "5 queries are also in the gallery" in samples.rcdh(*command).out
