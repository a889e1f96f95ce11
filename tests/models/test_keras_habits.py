"""What Keras users do with any model."""

import copy

import keras
import numpy as np
import pytest

import rcdh_keras as rk
from tests import samples

X, Y = samples.feature_set(96)


class Batches(keras.utils.PyDataset):
    def __init__(self, rows):
        super().__init__()
        self._x, self._y = X[rows], Y[rows]

    def __len__(self):
        return -(-len(self._x) // 20)

    def __getitem__(self, at):
        return self._x[20 * at : 20 * at + 20], self._y[20 * at : 20 * at + 20]


def trained(method="c-rcdh", **settings):
    model = rk.HashingModel(None, 16, 6, method, **settings)
    if method == "pca-itq":
        model.solve(X)
    else:
        model.compile("adam")
        model.fit(X, Y, 96, verbose=0)
    return model


def reloaded(model, folder):
    model.save(folder / "m.keras")
    return keras.saving.load_model(folder / "m.keras")


def test_a_pydataset_serves_as_arrays_and_datasets_do():
    model = rk.HashingModel(None, 16, 6, hidden_units=16)
    model.compile("adam")
    halves = slice(30), slice(30, None)
    datasets = (samples.batches((X[h], Y[h]), 20) for h in halves)
    watching = [
        rk.RetrievalCallback(*map(Batches, halves), k=5),
        copy.deepcopy(rk.RetrievalCallback(*datasets, k=5)),  # As KerasTuner does.
    ]
    watching[1].prefix = "copied"
    history = model.fit(Batches(halves[1]), callbacks=watching, verbose=0).history
    assert history["val_ndcg@5"] == history["copied_ndcg@5"]
    model.fit_look(Batches(slice(None)))
    np.testing.assert_equal(model.encode(Batches(slice(None)))["code"], model.encode(X)["code"])


def test_a_checkpoint_from_before_the_look_code_loads_and_keeps_it(tmp_path):
    (model := trained(hidden_units=16)).save_weights(tmp_path / "best.weights.h5")
    model.fit_look(X)
    before = model.encode(X)
    model.heads[0].bias.assign_add(np.full(16, 9, "f"))
    model.load_weights(tmp_path / "best.weights.h5")
    np.testing.assert_equal(model.encode(X), before)


@pytest.mark.parametrize(
    ("method", "mode"),
    [
        ("c-rcdh", "int8"),
        *(
            pytest.param(*one, marks=pytest.mark.slow)
            for one in [
                ("c-rcdh", "int4"),
                *((m, "int8") for m in ("label-first", "pca-itq", "mdsh")),
            ]
        ),
    ],
)
def test_a_quantised_model_reloads(method, mode, tmp_path):
    model = trained(method)
    floats = model.predict(X, verbose=0)
    model.quantize(mode)
    assert np.mean((np.asarray(samples.array(model(X))) > 0) == (floats > 0)) > 0.8
    np.testing.assert_allclose(
        samples.array(reloaded(model, tmp_path)(X)), samples.array(model(X)), atol=1e-4
    )


@pytest.mark.slow
@pytest.mark.tensorflow
def test_ones_own_quantised_transformer_reloads_and_is_exported(small_dinov2, photos, tmp_path):
    backbone = rk.backbone("dinov2_small", str(small_dinov2), 28)
    images = keras.Input((28, 28, 3))
    model = keras.Model(images, rk.layers.HashHead(16, 16)(backbone(images)))
    ((pixels, _),) = photos.to_dataset(120, image_size=28)
    for _ in range(20):
        model(pixels, training=True)
    model.quantize("int8")
    again = reloaded(model, tmp_path)
    np.testing.assert_allclose(
        samples.array(again(pixels)), samples.array(model(pixels)), atol=1e-4
    )
    codes = rk.open_encoder(rk.export(again, tmp_path / "export")).encode(photos).code
    assert (
        np.mean(np.unpackbits(codes, axis=1) == (np.asarray(samples.array(model(pixels))) > 0))
        > 0.95
    )
