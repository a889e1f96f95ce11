"""The callback with arrays, datasets, class numbers and a user's own model."""

import keras
import numpy as np
import pytest

import rcdh_keras as rk
from rcdh_keras.codes import pack
from tests import samples

X, Y = samples.feature_set()
QUERIES, GALLERY = (X[:56], Y[:56]), (X[56:], Y[56:])


def last_score(model, callback, *data):
    return model.fit(*data, epochs=2, callbacks=[callback], verbose=0).history["val_ndcg@100"][-1]


def dataset(*arrays):
    tf = pytest.importorskip("tensorflow")
    return tf.data.Dataset.from_tensor_slices(arrays)


@pytest.mark.slow
def test_arrays_and_a_shuffled_dataset_with_two_heads(tmp_path):
    model = rk.HashingModel(None, 16, 6, "listwise-dual", hidden_units=16)
    model.compile("adam")
    queries = samples.batches((*QUERIES, np.ones(56)), 10, shuffle=True)
    score = last_score(model, rk.RetrievalCallback(queries, GALLERY, log_dir=tmp_path), *GALLERY)
    codes = model.encode(X)
    expected = rk.evaluate(codes["query_code"][:56], codes["code"][56:], Y[:56], Y[56:])
    assert score == pytest.approx(expected["ndcg"])
    assert len((tmp_path / "projector/codes.tsv").read_text().splitlines()) == 200
    assert "sprite" not in (tmp_path / "projector_config.pbtxt").read_text()


@pytest.mark.slow
def test_images_with_class_numbers_beside_a_collection(photos):
    ((images, _),) = photos.to_dataset(120, image_size=samples.SIZE)
    classes = photos.labels.argmax(axis=1)
    gallery = rk.data.Collection(photos.ids, photos.paths, classes, photos.label_names)
    model = rk.HashingModel(samples.tiny_backbone(), 16, 4, hidden_units=16)
    model.compile("adam")
    watch = rk.RetrievalCallback((images[:30], classes[:30, None]), gallery)
    score, codes = last_score(model, watch, images, classes), model.encode(images)["code"]
    hot = np.eye(4)[classes]
    expected = rk.evaluate(codes[:30], codes, hot[:30], hot, exclude_self=np.arange(30))
    assert score == pytest.approx(expected["ndcg"], abs=1e-3)


def test_a_functional_model_is_cut_at_its_hash_head():
    features, labels = keras.Input((24,)), keras.Input((6,))
    u = rk.layers.HashHead(16, 16)(features)
    model = keras.Model([labels, features], [rk.layers.CenterMemory(6)(u, labels), u])
    model.compile("adam", [rk.losses.MultiLabelClusteringLoss(), rk.losses.RankConsistencyLoss()])
    score = last_score(model, rk.RetrievalCallback(QUERIES, GALLERY), [Y, X], [Y, Y])
    codes = pack(keras.Model(features, u)(X))
    assert score == pytest.approx(rk.evaluate(codes[:56], codes[56:], Y[:56], Y[56:])["ndcg"])


@pytest.mark.slow
def test_a_model_of_stock_layers_with_photos(photos):
    pixels, watch = keras.Input((8, 8, 3)), photos.split(20)[::-1]
    u = keras.layers.Dense(16)(keras.layers.Flatten()(pixels / 128 - 1))
    model = keras.Model(pixels, keras.layers.Dense(4)(u))
    model.compile("adam", keras.losses.BinaryCrossentropy(from_logits=True))
    encoder, batches = keras.Model(pixels, u), photos.to_dataset(image_size=8)
    score = last_score(model, rk.RetrievalCallback(*watch, encoder=encoder), batches)
    codes = [pack(encoder.predict(part.to_dataset(image_size=8), verbose=0)) for part in watch]
    assert score == pytest.approx(rk.evaluate(*codes, *(part.labels for part in watch))["ndcg"])


def test_a_model_with_several_outputs_must_say_which_is_the_code():
    features = keras.Input((24,))
    model = keras.Model(features, [keras.layers.Dense(6)(features) for _ in range(2)])
    model.compile("adam", ["mse", "mse"])
    with pytest.raises(rk.InputError, match="encoder=keras"):
        last_score(model, rk.RetrievalCallback(QUERIES, GALLERY), X, [Y, Y])


@pytest.mark.parametrize(
    ("queries", "message"),
    [
        (lambda: X, "must be a Collection, a pair"),
        (lambda: (X, Y[:9]), "one row of labels for each input"),
        (lambda: (X, 2 * Y - 1), "zeros and ones"),
        (lambda: dataset(X, Y).batch(8).repeat(), "never ends"),
        (lambda: dataset(X, Y), r"Call batch\(\)"),
        (lambda: dataset(X).batch(8), "must be a Collection, a pair"),
    ],
)
def test_bad_data_is_refused_at_once(queries, message):
    with pytest.raises(rk.InputError, match=message):
        rk.RetrievalCallback(queries(), GALLERY)
