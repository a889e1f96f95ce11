import keras
import numpy as np
import pytest

import rcdh_keras as rk
from rcdh_keras import _registration
from rcdh_keras.codes import pack
from tests import samples

BASELINES = [name for name in rk.methods.names() if "baselines" in rk.methods.find(name).tables]
CLOSED_FORMS = [name for name in BASELINES if rk.methods.find(name).closed_form]
DEEP_BASELINES = [name for name in BASELINES if name not in CLOSED_FORMS]
X, Y = samples.feature_set()
CHANCE = rk.evaluate(
    np.zeros((56, 1), np.uint8), np.zeros((200, 1), np.uint8), Y[200:], Y[:200], 20
)["ndcg"]


def ndcg(model):
    stored, query = (pack(model.relaxed(X)[name]) for name in ("code", "query_code"))
    return rk.evaluate(query[200:], stored[:200], Y[200:], Y[:200], 20)["ndcg"]


def fitted(method="c-rcdh", epochs=12, jit_compile=False, bits=16, seed=0, **options):
    keras.utils.set_random_seed(seed)
    model = rk.HashingModel(None, bits, 6, method, hidden_units=64, **options)
    model.compile(keras.optimizers.Adam(1e-2), jit_compile=jit_compile)
    model.fit(X[:200], Y[:200], 50, epochs, verbose=0)
    return model


@pytest.mark.parametrize("method", ["c-rcdh", "rcdh", "listwise", "listwise-dual", *DEEP_BASELINES])
@pytest.mark.slow
@pytest.mark.versions
def test_methods_learn(method):
    assert ndcg(fitted(method)) > CHANCE + 0.3


@pytest.mark.parametrize(
    ("method", "settings"), [("c-rcdh", {"head": "linear"}), ("hyp2", {}), ("mdsh", {})]
)
@pytest.mark.slow
def test_other_heads_and_label_layers_learn_and_reload(method, settings, tmp_path):
    model = fitted(method, **settings)
    model.save(tmp_path / "model.keras")
    loaded = keras.saving.load_model(tmp_path / "model.keras")
    assert ndcg(loaded) == ndcg(model) > CHANCE + 0.3
    assert loaded.evaluate(X, Y, verbose=0) == pytest.approx(model.evaluate(X, Y, verbose=0))


def test_the_linear_head_is_linear():
    u = rk.HashingModel(None, 16, 6, head="linear")(np.stack([X[0], X[1], 9 * X[0] - 8 * X[1]]))
    u = samples.array(u)
    np.testing.assert_allclose(u[2], 9 * u[0] - 8 * u[1], atol=1e-3)
    assert np.abs(u).max() > 2


@pytest.mark.parametrize(
    ("method", "settings", "message"),
    [
        ("csq", {"head": "linear"}, "for c-rcdh and its ablations"),
        ("c-rcdh", {"head": "linear", "equal_length": True}, "leave out"),
        ("c-rcdh", {"head": "plain"}, "tanh, linear"),
        ("c-rcdh", {"hidden_units": 0}, "hidden_units=0"),
    ],
)
def test_settings_that_a_head_cannot_follow_are_refused(method, settings, message):
    with pytest.raises(ValueError, match=message):
        rk.HashingModel(None, 16, 6, method, **settings)


@pytest.mark.parametrize("bits", [1, 2])
def test_the_shortest_codes_learn(bits):
    """What so few bits are worth varies much with their start."""
    assert any(ndcg(fitted(bits=bits, seed=seed)) > CHANCE + 0.05 for seed in range(3))


@pytest.mark.parametrize("method", CLOSED_FORMS)
def test_closed_forms_learn_and_reload(method, tmp_path):
    model = rk.HashingModel(None, 16, 6, method)
    model.solve(X[:200], Y[:200])
    model.save(tmp_path / "model.keras")
    assert ndcg(keras.saving.load_model(tmp_path / "model.keras")) == ndcg(model) > CHANCE + 0.25
    with pytest.raises(ValueError, match="solve"):
        model.fit(X, Y)


@pytest.mark.parametrize(
    ("method", "terms", "intervals", "normalize"),
    [
        ("C-RCDH", "rank classification clustering quantization", "overlapping", True),
        ("RCDH", "rank classification quantization", "partition", False),
        ("RCDH-Norm", "rank classification quantization", "partition", True),
        ("RCDH-Interval", "rank classification quantization", "overlapping", False),
        ("C-RCDH_R", "rank quantization", "overlapping", True),
        ("C-RCDH_Cla", "classification quantization", "overlapping", True),
        ("C-RCDH_Clu", "clustering quantization", "overlapping", True),
        ("C-RCDH_R+Cla", "rank classification quantization", "overlapping", True),
        ("C-RCDH_R+Clu", "rank clustering quantization", "overlapping", True),
        ("C-RCDH_NQ", "rank classification clustering", "overlapping", True),
    ],
)
def test_ablation_rows_are_the_papers(method, terms, intervals, normalize):
    model = rk.HashingModel(None, 16, 6, method)
    assert list(model.objective.term_weights) == terms.split()
    if "rank" in terms:
        assert (model.settings.intervals, model.settings.normalize) == (intervals, normalize)


def test_a_switch_is_not_turned_on_by_any_word():
    with pytest.raises(ValueError, match="true or false"):
        rk.HashingModel(None, 16, 6, equal_length="no")


@pytest.mark.parametrize(
    "options", [{"memory_size": 40, "list_size": 60}, {"method": "listwise-dual"}]
)
def test_everything_survives_saving(options, tmp_path):
    model = fitted(epochs=2, label_names=list("abcdeé"), **options)
    model.save(tmp_path / "model.keras")
    again = keras.saving.load_model(tmp_path / "model.keras")
    assert again.get_config() == model.get_config() and again.label_names == list("abcdeé")
    np.testing.assert_equal(again.get_weights(), model.get_weights())
    saved, loaded = ([v.numpy() for v in one.optimizer.variables] for one in (model, again))
    np.testing.assert_equal(loaded, saved)
    assert again.evaluate(X, Y, verbose=0) == model.evaluate(X, Y, verbose=0)


@pytest.mark.slow
@pytest.mark.versions
def test_a_bare_import_is_enough_to_load(trained, tmp_path):
    trained.save(tmp_path / "model.keras")
    code = "import rcdh_keras, keras; print(keras.saving.load_model('model.keras').label_names)"
    assert "yellow" in samples.python("-c", code, cwd=tmp_path).stdout


def test_every_registered_class_has_a_stand_in():
    assert rk.losses and rk.backbone
    registered = {
        name for name in keras.saving.get_custom_objects() if name.startswith("rcdh_keras>")
    }
    assert registered == {
        f"rcdh_keras>{name}" for names in _registration.CLASSES.values() for name in names
    }


def test_a_newer_model_is_refused():
    config = rk.HashingModel(None, 8, 2).get_config() | {"format_version": 99}
    with pytest.raises(ValueError, match="Upgrade"):
        rk.HashingModel.from_config(config)


def test_evaluating_changes_no_state():
    model = fitted(epochs=1, memory_size=10)
    before = model.get_weights()
    model.evaluate(X, Y, verbose=0)
    np.testing.assert_equal(model.get_weights(), before)


@pytest.mark.parametrize("method", ["c-rcdh", "listwise-dual"])
def test_batches_of_one_and_photos_without_labels(method):
    model = rk.HashingModel(None, 16, 6, method, hidden_units=8)
    model.compile("adam")
    history = model.fit(X[:4], Y[:4] * [[0], [1], [0], [1]], batch_size=1, verbose=0).history
    assert np.isfinite(history["loss"]).all() and np.isfinite(model.predict(X, verbose=0)).all()


@pytest.mark.parametrize(
    "options", [{"memory_size": 20, "list_size": 60}, {"method": "listwise-dual"}]
)
@pytest.mark.slow
@pytest.mark.versions
@pytest.mark.skipif(keras.backend.backend() == "torch", reason="It has no XLA.")
def test_xla_gives_the_same_steps(options):
    still = dict.fromkeys(
        ["dropout", "hidden_dropout", "stored_dropout", "stored_hidden_dropout"], 0
    )
    plain, compiled = (
        fitted(epochs=1, jit_compile=jit, **options | still) for jit in (False, True)
    )
    assert compiled.jit_compile
    assert compiled.history.history["loss"] == pytest.approx(plain.history.history["loss"], 1e-3)


@pytest.mark.parametrize("policy", ["mixed_float16", "mixed_bfloat16"])
@pytest.mark.slow
@pytest.mark.versions
def test_mixed_precision_learns_and_keeps_state_in_float32(policy):
    model = fitted(dtype=policy, memory_size=8)
    assert model.heads[0].hidden.compute_dtype == policy.removeprefix("mixed_")
    assert isinstance(model.optimizer, keras.optimizers.LossScaleOptimizer) == (
        policy == "mixed_float16"
    )
    assert {weight.dtype for weight in model.weights} == {"float32"} and samples.array(
        model(X)
    ).dtype == "float32"
    assert ndcg(model) > CHANCE + 0.3


def test_a_step_that_overflows_is_skipped_whole():
    model = fitted(dtype="mixed_float16", epochs=1, memory_size=8)
    before, scale = model.get_weights(), float(model.optimizer.dynamic_scale.numpy())
    model.train_on_batch(X[:50] * np.inf, Y[:50])
    np.testing.assert_equal(model.get_weights(), before)
    assert float(model.optimizer.dynamic_scale.numpy()) == scale / 2


@pytest.mark.slow
def test_fine_tuning_moves_only_the_last_block_and_more_slowly(photos, tmp_path):
    images, labels = next(iter(photos.to_dataset(16, image_size=samples.SIZE)))
    model = rk.HashingModel(samples.tiny_backbone(), 8, 4, hidden_units=8)
    model.unfreeze(blocks=1, rate=0.1)
    model.compile(keras.optimizers.Adam(1e-2))
    before = {weight.path: weight.numpy() for weight in model.backbone.weights}
    model.train_on_batch(images, labels)
    moved = {w.path: np.abs(w.numpy() - before[w.path]).max() for w in model.backbone.weights}
    assert {path.split("/")[0] for path in moved if moved[path]} == {"block1_conv"}
    assert moved["block1_conv/kernel"] == pytest.approx(
        1e-3, 0.01
    )  # Adam's first step is its rate.
    model.save(tmp_path / "model.keras")
    again = keras.saving.load_model(tmp_path / "model.keras")
    assert (
        len(again.trainable_weights) == len(model.trainable_weights) and again.backbone_rate == 0.1
    )
    assert int(again.optimizer.iterations) == 1


@pytest.mark.slow
@pytest.mark.versions
def test_a_subclassed_backbone_is_built_by_its_first_batch(photos):
    class Means(keras.Model):
        def call(self, pixels):
            return keras.ops.mean(pixels, axis=1)

    model = rk.HashingModel(Means(), 8, 4, hidden_units=8)
    model.compile("adam")
    model.fit(photos.to_dataset(60, image_size=16), shuffle=False, verbose=0)
    assert model.image_size == 16


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda: rk.HashingModel(None, 8, 2, "best"), "listwise-dual"),
        (lambda: rk.HashingModel(None, 8, 2, gama=3), "'gama' is not a setting"),
        (lambda: rk.HashingModel(None, 8, 2, clustering_weight=-1), "clustering_weight=-1"),
        (lambda: rk.HashingModel("vgg16", 8, 2), "rk.backbone"),
        (lambda: rk.HashingModel(None, 8, 2, label_names=["a"]), "2 names"),
        (lambda: fitted(epochs=1).fit(X, Y[:, :5], verbose=0), r"\[batch, 6\]"),
    ],
)
def test_mistakes_are_named(act, message):
    with pytest.raises(ValueError, match=message):
        act()
