import keras
import numpy as np
import pytest
import tensorflow as tf
from matplotlib import cbook

import rcdh_keras as rk
from rcdh_keras.backbones.freezing import freeze
from rcdh_keras.backbones.layer_tree import nested_layers
from rcdh_keras.backbones.layout import unfreeze
from rcdh_keras.data.decoding.images import decode
from tests import samples
from tests.backbones import lite0_package

MILITARY_UNIFORM = 652


def test_lite0_recognises_a_photo():
    with cbook.get_sample_data("grace_hopper.jpg") as file:
        features = rk.backbone("efficientnet_lite0")(decode(file.read(), 224)[None]).numpy()
    weights = lite0_package.weights()
    assert (features @ weights["_fc.weight"].T + weights["_fc.bias"]).argmax() == MILITARY_UNIFORM


@pytest.mark.slow
def test_an_application_gets_its_own_preprocessing_and_weights(tmp_path):
    stock = keras.applications.VGG16(
        include_top=False, weights=None, input_shape=(32, 32, 3), pooling="avg"
    )
    stock.save_weights(tmp_path / "vgg.weights.h5")
    ours = rk.backbone("vgg16", tmp_path / "vgg.weights.h5", image_size=32)
    pixels = np.random.default_rng(0).uniform(0, 255, (2, 32, 32, 3)).astype(np.float32)
    expected = stock(keras.applications.vgg16.preprocess_input(pixels.copy()))
    np.testing.assert_allclose(ours(pixels), expected, atol=1e-5)
    assert not ours.trainable_weights
    unfreeze(ours, 1)
    assert {weight.path[:6] for weight in ours.trainable_weights} == {"block5"}
    with pytest.raises(ValueError, match="does not fit efficientnet_lite0"):
        rk.backbone("efficientnet_lite0", tmp_path / "vgg.weights.h5", image_size=32)


def test_never_falls_back_to_random_weights(monkeypatch):
    def offline(*args, **kwargs):
        raise Exception("URL fetch failure")

    monkeypatch.setattr("keras.src.utils.file_utils.get_file", offline)
    with pytest.raises(ValueError, match="--weights"):
        rk.backbone("VGG16", image_size=32)
    with pytest.raises(FileNotFoundError, match=r"nowhere\.h5"):
        rk.backbone("VGG16", "nowhere.h5")
    with pytest.raises(ValueError, match="no backbone 'alexnet'"):
        rk.backbone("alexnet")


def test_layers_inside_plain_layers_are_found():
    head = rk.layers.HashHead(8)
    assert head.hidden in nested_layers(keras.Sequential([head]))


def test_folding_leaves_alone_a_convolution_that_has_two_readers():
    pixels, tiny = keras.Input((32, 32, 3)), samples.tiny_backbone()
    shared = keras.layers.Conv2D(4, 1)(tiny(pixels))
    norm = keras.layers.BatchNormalization(gamma_initializer="random_normal")
    model = keras.Model(pixels, keras.layers.Add()([norm(shared), shared]))
    x = tf.random.stateless_uniform((2, 32, 32, 3), (0, 0), maxval=255)
    np.testing.assert_allclose(freeze(model, model, tf.TensorSpec(x.shape))(x), model(x), atol=1e-5)


FAMILIES = (
    "ConvNeXtTiny DenseNet121 EfficientNetV2B0 InceptionResNetV2 InceptionV3 MobileNet MobileNetV2 "
    "MobileNetV3Large NASNetMobile ResNet50 ResNet50V2 VGG16 VGG19 Xception"
)


@pytest.mark.parametrize(
    "name",
    ["EfficientNetB0", "MobileNetV3Small"]
    + [pytest.param(name, marks=pytest.mark.slow) for name in FAMILIES.split()],
)
@pytest.mark.slow
def test_a_weights_file_gives_the_network_of_keras_download(name, tmp_path, monkeypatch):
    file = tmp_path / "file.weights.h5"
    stock = getattr(keras.applications, name)(
        include_top=False, weights=None, input_shape=(224, 224, 3)
    )
    if name == "EfficientNetB0":  # As in Keras's file.
        stock.layers[2].set_weights(
            [np.full(3, 0.45), np.array([0.229, 0.224, 0.225]), np.array(0)]
        )
    stock.save_weights(file)
    monkeypatch.setattr("keras.src.utils.file_utils.get_file", lambda *_, **__: str(file))
    pixels = np.random.default_rng(0).uniform(0, 255, (1, 224, 224, 3)).astype("float32")
    downloaded, from_file = (rk.backbone(name, how)(pixels) for how in ("imagenet", file))
    # Random weights shrink the features to almost nothing, so compare them by their size.
    scale = np.abs(downloaded).max()
    assert scale > 0 and np.abs(downloaded - from_file).max() < 1e-3 * scale
