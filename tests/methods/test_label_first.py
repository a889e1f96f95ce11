import keras
import numpy as np
import pytest

import rcdh_keras as rk
from rcdh_keras.backbones.readout import StageReader
from rcdh_keras.codes import pack
from rcdh_keras.search.relevance import log_gains
from tests import samples
from tests.models.test_hashing_model import CHANCE, X, Y, ndcg


def fitted(epochs=10, jit_compile=False, **options):
    keras.utils.set_random_seed(0)
    options = {"hidden_units": 64, "code_units": 32, "code_steps": 100} | options
    model = rk.HashingModel(None, 16, 6, "label-first", **options)
    model.compile(keras.optimizers.Adam(1e-2), jit_compile=jit_compile)
    model.fit(X[:200], Y[:200], 50, epochs, verbose=0)
    return model


@pytest.fixture(scope="module")
def model():
    return fitted()


def test_it_predicts_labels_and_hashes_scores_tags_and_words(model):
    outputs = model.encode(X)
    assert ((outputs["label_scores"] > 0.5) == Y)[200:].mean() > 0.9
    assert ndcg(model) > CHANCE + 0.4
    from_tags = pack(model.scheme.hash_labels(Y[:200])["code"])
    found = rk.evaluate(outputs["query_code"][200:], from_tags, Y[200:], Y[:200], 20)
    assert found["ndcg"] > CHANCE + 0.4
    words = pack(model.scheme.hash_labels(np.eye(6, dtype="float32"))["query_code"])
    assert rk.evaluate(words, outputs["code"][:200], np.eye(6), Y[:200], 20)["acg"] > 0.9
    history = model.history.history
    assert history["code_loss"][-1] < history["code_loss"][0]


@pytest.mark.slow
def test_each_relevance_ranks_by_its_own_measure(model):
    def scores(model):
        outputs = model.encode(X)
        return rk.evaluate(
            outputs["query_code"][200:], outputs["code"][:200], Y[200:], Y[:200], 20, True
        )

    overlap, jaccard = scores(model), scores(fitted(relevance="jaccard"))
    assert jaccard["jaccard"] > overlap["jaccard"] + 0.05
    assert scores(fitted(relevance="any"))["map_all"] > jaccard["map_all"]


def test_gains_are_the_expectations_over_all_label_sets():
    sets = (np.arange(16)[:, None] >> np.arange(4) & 1).astype(float)
    a, b = np.random.default_rng(0).random((2, 5, 4)) * 0.9
    chance_a, chance_b = (np.where(sets, p[:, None], 1 - p[:, None]).prod(2) for p in (a, b))
    common = sets @ sets.T
    expected = np.log(chance_a @ 2**common @ chance_b.T)
    np.testing.assert_allclose(log_gains("overlap", a, b), expected, atol=1e-3)
    any_common = chance_a @ (common > 0) @ chance_b.T
    np.testing.assert_allclose(np.exp(log_gains("any", a, b)), any_common, atol=0.03)
    np.testing.assert_allclose(np.exp(log_gains("any", sets, sets)), common > 0, atol=1e-3)
    either = np.maximum(sets[:, None], sets).sum(2).clip(1)
    np.testing.assert_allclose(log_gains("jaccard", sets, sets), 4 * common / either, atol=1e-6)


def test_everything_survives_saving(model, tmp_path):
    model.fit_look(X)
    model.save(tmp_path / "model.keras")
    again = keras.saving.load_model(tmp_path / "model.keras")
    assert again.get_config() == model.get_config()
    np.testing.assert_equal(again.encode(X), model.encode(X))
    assert again.evaluate(X, Y, verbose=0) == model.evaluate(X, Y, verbose=0)
    assert np.isfinite(again.fit(X, Y, verbose=0).history["code_loss"]).all()


@pytest.mark.parametrize(
    "options", [{"dtype": "mixed_float16"}, {"dtype": "mixed_bfloat16"}, {"jit_compile": True}]
)
@pytest.mark.slow
def test_mixed_precision_and_xla(options):
    model = fitted(**options)
    assert {weight.dtype for weight in model.weights} == {"float32"} and samples.array(
        model(X)
    ).dtype == "float32"
    assert ndcg(model) > CHANCE + 0.4


def test_batches_of_one_and_photos_without_labels():
    model = rk.HashingModel(None, 1, 6, "label-first", hidden_units=8, code_steps=3)
    model.compile("adam")
    history = model.fit(X[:2], Y[:2] * 0, batch_size=1, verbose=0).history
    assert (
        np.isfinite(history["code_loss"]).all() and np.isfinite(model.predict(X, verbose=0)).all()
    )


def test_codes_that_fit_has_not_trained_are_refused():
    model = rk.HashingModel(None, 16, 6, "label-first", hidden_units=8)
    model.compile("adam")
    model.train_on_batch(X, Y)
    for use in (lambda: model.encode(X), lambda: rk.open_encoder(model)):
        with pytest.raises(rk.InputError, match="train_on_batch"):
            use()


@pytest.mark.slow
def test_fine_tuning_reaches_the_backbone(photos):
    model = rk.HashingModel(samples.tiny_backbone(), 8, 4, "label-first", code_steps=2)
    model.unfreeze(blocks=1)
    model.compile("adam")
    before = {weight.path: weight.numpy() for weight in model.backbone.weights}
    model.fit(photos.to_dataset(60, image_size=samples.SIZE), verbose=0)
    moved = {w.path for w in model.backbone.weights if (w.numpy() != before[w.path]).any()}
    assert moved == {"block1_conv/kernel", "block1_conv/bias"}


@pytest.mark.parametrize(
    ("options", "message"),
    [({"gama": 8}, "not a setting of label-first"), ({"relevance": "cosine"}, "jaccard, any")],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        rk.HashingModel(None, 8, 2, "label-first", **options)


PIXELS = np.random.default_rng(0).uniform(0, 255, (2, 64, 64, 3)).astype("float32")


def means(model, names):
    maps = keras.Model(model.input, [model.get_layer(name).output for name in names])(PIXELS)
    return np.hstack([samples.array(values).mean((1, 2)) for values in maps])


def test_the_stages_of_lite0():
    backbone = rk.backbone("efficientnet_lite0", image_size=64)
    names = ["block5_expand_relu", "block11_expand_relu", "block15_depthwise_relu", "top_relu"]
    found = StageReader(backbone, (64, 64, 3), 4)(PIXELS, training=False)
    np.testing.assert_allclose(samples.array(found), means(backbone, names), atol=1e-5)


def test_stages_are_found_in_nested_models_which_keep_their_arguments(tmp_path):
    pixels = keras.Input((None, None, 3))
    x = keras.layers.Conv2D(2, 3, 2, activation="relu", name="first")(pixels)
    x = keras.layers.Dropout(0.9)(x * 2)
    x = keras.layers.Conv2D(3, 3, 2, activation="relu", name="second")(x)
    inner = keras.Model(pixels, keras.layers.Conv2D(4, 1, activation="relu", name="last")(x))
    pixels = keras.Input((64, 64, 3))
    outer = keras.Model(pixels, inner(pixels, training=False))
    backbone = keras.Sequential([keras.Input((64, 64, 3)), outer])
    model = rk.HashingModel(backbone, 8, 2, "label-first")
    expected = means(inner, ["first", "second", "last"])
    # In Keras 3.13 an outer `training` overrules an inner one, in the backbone itself too.
    kept = np.allclose(
        samples.array(backbone(PIXELS, training=True)), samples.array(backbone(PIXELS))
    )
    np.testing.assert_allclose(samples.array(model.features(PIXELS, training=kept)), expected, 1e-5)
    model.save(tmp_path / "model.keras")
    again = keras.saving.load_model(tmp_path / "model.keras")
    np.testing.assert_allclose(samples.array(again.features(PIXELS)), expected, 1e-5)


def test_a_backbone_with_its_own_call_has_one_stage():
    class Halved(keras.Sequential):
        def call(self, inputs, training=None, mask=None):
            return super().call(inputs / 2)

    backbone = Halved([keras.layers.Conv2D(2, 3, 2, activation="relu") for _ in range(3)])
    expected = keras.ops.mean(samples.array(backbone(PIXELS)), (1, 2))
    np.testing.assert_allclose(
        samples.array(StageReader(backbone, (64, 64, 3), 4)(PIXELS, training=False)), expected
    )
