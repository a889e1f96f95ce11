import keras
import numpy as np
import pytest

import rcdh_keras as rk
from rcdh_keras.layers.preprocessing import Standardize
from tests import samples


@pytest.mark.parametrize("policy", ["float32", "mixed_float16", "mixed_bfloat16"])
@pytest.mark.parametrize("bits", [1, 13, 1024])
def test_head_gives_float32_codes(bits, policy):
    u = rk.layers.HashHead(bits, 8, dtype=policy)(samples.feature_set(10)[0], training=True)
    assert keras.backend.standardize_dtype(u.dtype) == "float32"
    assert (u := samples.array(u)).shape == (10, bits) and np.abs(u).max() <= 1


def test_equal_length_scales_codes_and_keeps_their_signs():
    keras.utils.set_random_seed(0)  # The epsilon shows in a code that is nearly zero.
    features, plain = samples.feature_set(10)[0], rk.layers.HashHead(16, 8)
    scaled = rk.layers.HashHead.from_config(plain.get_config() | {"equal_length": True})
    u = samples.array(plain(features))
    scaled.build(features.shape)
    scaled.set_weights(plain.get_weights())
    expected = u * 4 / np.linalg.norm(u, axis=1, keepdims=True)
    np.testing.assert_allclose(samples.array(scaled(features)), expected, rtol=1e-3)
    assert scaled.get_config()["equal_length"]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: rk.layers.HashHead(0), "bits=0"),
        (lambda: rk.layers.HashHead(1025), "bits=1025"),
        (lambda: rk.layers.HashHead(8.5), "bits=8.5"),
        (lambda: rk.layers.HashHead(8)(np.ones((1, 2, 3))), "pool feature maps"),
        (lambda: rk.layers.CenterMemory(3, alpha=2), "alpha=2"),
        (lambda: rk.layers.CenterMemory(3)(np.ones((1, 4)), np.ones((1, 2))), "3 columns"),
        (lambda: rk.layers.RankMemory(0), "size=0"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize(
    "name", ["HashHead", "LinearHead", "LabelClassifier", "LabelHash", "PatchScorer"]
)
def test_a_frozen_layer_is_loaded_frozen(name):
    inputs = keras.Input((4, 8) if name == "PatchScorer" else (8,))
    model = keras.Model(inputs, getattr(rk.layers, name)(3, 4)(inputs))
    assert keras.Model.from_config(model.get_config()).trainable_variables
    model.layers[-1].trainable = False
    assert not keras.Model.from_config(model.get_config()).trainable_variables


def test_centres_move_only_in_training_and_only_for_labels_in_the_batch():
    memory, u, labels = rk.layers.CenterMemory(2), np.ones((1, 3)), np.array([[1, 0]])
    memory(u, labels)
    assert not memory.centers.numpy().any() and not memory.trainable_weights
    memory(u, labels, training=True)
    np.testing.assert_allclose(memory.centers.numpy(), [[0.5] * 3, [0] * 3], atol=1e-6)


def test_memory_keeps_the_newest_entries():
    memory = rk.layers.RankMemory(3)
    for values, training in (([1, 2], True), ([9], False), ([3, 4], True)):
        memory(np.array(values, float)[:, None], np.ones((len(values), 1)), training=training)
    assert memory.entries.numpy()[:, 0].tolist() == [3, 4, 1]
    memory(np.arange(5.0)[:, None], np.ones((5, 1)), training=True)
    assert memory.entries.numpy()[:, 0].tolist() == [0, 1, 2]


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_an_overflow_changes_no_state(bad):
    u, labels = np.ones((2, 3), np.float32), np.eye(2)
    for layer, arguments in (
        (rk.layers.CenterMemory(2), [labels]),
        (rk.layers.RankMemory(4), [labels]),
        (Standardize(0.9, True), []),
    ):
        layer(u, *arguments, training=True)
        before = layer.get_weights()
        layer(u * [[bad], [2]], *arguments, training=True)
        np.testing.assert_equal(layer.get_weights(), before)


def test_running_statistics_are_those_of_all_batches():
    layer, x = Standardize(decay=1.0, per_unit=True), samples.feature_set(50)[0]
    for part in np.split(x, [1, 30, 31]):
        layer(part, training=True)
    np.testing.assert_allclose(
        [layer.mean.numpy(), layer.variance.numpy()], [x.mean(0), x.var(0)], atol=1e-5
    )


def test_all_pieces_in_a_functional_model(tmp_path):
    x, y = samples.feature_set(100)
    features, labels = keras.Input((24,)), keras.Input((6,))
    u = rk.layers.HashHead(16, 32)(features)
    outputs = [rk.layers.RankMemory(50)(u, labels), rk.layers.CenterMemory(6, 0.3)(u, labels)]
    model = keras.Model([features, labels], outputs)
    losses = [rk.losses.RankConsistencyLoss(with_memory=True), rk.losses.MultiLabelClusteringLoss()]
    model.compile(keras.optimizers.Adam(1e-2), losses, loss_weights=[1, 0.002])
    history = model.fit([x, y], [y, y], epochs=8, verbose=0).history["loss"]
    assert history[-1] < 0.8 * history[0]
    model.save(tmp_path / "model.keras")
    again = keras.saving.load_model(tmp_path / "model.keras")
    np.testing.assert_equal(again.get_weights(), model.get_weights())
    assert again.evaluate([x, y], [y, y], verbose=0) == model.evaluate([x, y], [y, y], verbose=0)


def test_patch_scorer_trains_on_half_of_the_patches_and_scores_all():
    scorer = rk.layers.PatchScorer(num_labels=1, hidden_units=1, dropout=0)
    patches = np.zeros((400, 4, 1), np.float32)
    patches[:, 0] = np.log(5)
    scorer.build(patches.shape)
    scorer.hidden.kernel.assign([[1.0]])
    scorer.logits.kernel.assign([[1.0]])
    np.testing.assert_allclose(np.exp(samples.array(scorer(patches))), (5 + 3) / 4, rtol=1e-5)
    means, counts = np.unique(
        np.exp(samples.array(scorer(patches, training=True))).round(3), return_counts=True
    )
    assert means.tolist() == [1, (5 + 1) / 2] and counts.min() > 150
