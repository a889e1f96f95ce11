"""A model that is loaded and trained further changes no more of its backbone than before."""

import keras
import numpy as np

import rcdh_keras as rk


def marks(model):
    return [weight.trainable for weight in model.weights]


def assert_loaded_as_frozen_as_saved(backbone, folder):
    model = rk.HashingModel(backbone, 8, 3, hidden_units=8)
    model.build((None, *backbone.input_shape[1:]))
    for change in (lambda: None, lambda: model.unfreeze(blocks=1)):
        change()
        model.save(folder / "model.keras")
        assert marks(keras.saving.load_model(folder / "model.keras")) == marks(model)
    assert 0 < np.mean(marks(model.backbone)) < 1


def stock_attention():
    x = keras.layers.Reshape((16, 3))(pixels := keras.Input((4, 4, 3)))
    for number in range(2):
        x = keras.layers.MultiHeadAttention(1, 2, name=f"block{number}")(x, x)
    return rk.backbone(keras.Model(pixels, keras.layers.Dense(4, name="block2")(x)))


def test_dinov2(small_dinov2, tmp_path):
    assert_loaded_as_frozen_as_saved(rk.backbone("dinov2_small", small_dinov2, 28), tmp_path)


def test_dinov2_in_a_stock_model(small_dinov2):
    model = keras.Sequential([rk.backbone("dinov2_small", small_dinov2, 28)])
    assert not keras.Sequential.from_config(model.get_config()).trainable_variables


def test_stock_layers_that_make_layers(tmp_path):
    assert_loaded_as_frozen_as_saved(stock_attention(), tmp_path)


def test_a_file_from_before_the_record():
    config = rk.HashingModel(stock_attention(), 8, 3, hidden_units=8).get_config()
    del config["backbone_trainable"]
    model, pixels = rk.HashingModel.from_config(config), np.arange(96.0).reshape(2, 4, 4, 3)
    before = model.backbone.get_weights()
    model.compile("adam")
    model.train_on_batch(pixels, np.eye(3)[:2])
    np.testing.assert_equal(model.backbone.get_weights(), before)


def test_a_backbone_that_was_saved_frozen(tmp_path):
    stock_attention().save(tmp_path / "backbone.keras")
    assert not any(marks(rk.backbone(tmp_path / "backbone.keras")))


def test_more_blocks_can_be_unfrozen_later(small_dinov2):
    model, counts = rk.HashingModel(rk.backbone("dinov2_small", small_dinov2, 28), 8, 3), []
    for blocks in (1, 2, 1, None):
        model.unfreeze(blocks)
        counts.append(sum(marks(model.backbone)))
    assert counts == [14 + 2, 28 + 2, 14 + 2, len(model.backbone.weights)]
