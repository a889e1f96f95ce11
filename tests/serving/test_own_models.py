"""A model that a user built is an encoder."""

import json
import warnings
from pathlib import Path

import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import layers

import rcdh_keras as rk
from rcdh_keras.backbones.layer_tree import in_float32
from rcdh_keras.codes import pack
from rcdh_keras.encoding.network import network_of
from rcdh_keras.encoding.runtimes import saved_model
from rcdh_keras.encoding.runtimes.litert import LiteRT
from tests import samples
from tests.serving.session_loader import SessionModel

X, Y = samples.feature_set(64)


def convnet(*first, shape=(12, 20, 3), dtype=None):
    keras.utils.set_random_seed(0)
    body = [layers.Conv2D(6, 3, activation="relu"), layers.GlobalAveragePooling2D()]
    return keras.Sequential([keras.Input(shape, dtype=dtype), *first, *body, head()])


def head():
    return rk.layers.HashHead(16, 8)


def dense(*stack, width=24):
    keras.utils.set_random_seed(0)
    return keras.Sequential([keras.Input((width,)), *stack])


@keras.saving.register_keras_serializable("tests")
class Subclassed(keras.Model):
    def __init__(self, divisor=255, **kwargs):
        super().__init__(**kwargs)
        self.divisor, self.convolution, self.head = divisor, layers.Conv2D(6, 3), head()

    def call(self, images):
        return self.head(keras.ops.max(self.convolution(images / self.divisor), (1, 2)))


class SubclassedTwin(keras.Model):
    def __init__(self, encoder):
        super().__init__()
        self.encoder, self.centres = encoder, rk.layers.CenterMemory(6)

    def call(self, inputs):
        return self.centres(self.encoder(inputs["x"]), inputs["labels"])


def trained(model, photos, size=(12, 20), prepare=lambda images: images):
    """Returns the images as it took them."""
    ((images, labels),) = photos.subset(slice(24)).to_dataset(24, image_size=size)
    model.compile("adam", rk.losses.ListwiseLoss(), run_eagerly=True)
    model.train_on_batch(images := prepare(images), labels)
    return images


def assert_encodes(encoder, model, images, photos):
    with in_float32(model):
        u = np.asarray(model(images))
    found = encoder.run([Path(path).read_bytes() for path in photos.paths[:24]])
    # LiteRT's decoder and TensorFlow's may round a pixel differently.
    np.testing.assert_allclose(found["embedding"], u, atol=0.03)
    assert (np.unpackbits(found["code"], axis=1) == (u > 0))[np.abs(u) > 0.03].all()
    assert len(np.unique(found["code"], axis=0)) > 4


def scale():
    return layers.Rescaling(1 / 255)


def functional():
    model = convnet(scale(), dtype="uint8")
    return keras.Model(model.inputs[0], model.outputs[0])


def grey(images):
    return tf.image.rgb_to_grayscale(images)


KINDS = {
    "functional, of bytes": (functional, {}, lambda x: tf.cast(x, tf.uint8)),
    "subclassed": (Subclassed, {}),
    "grey": (lambda: convnet(scale(), shape=(12, 20, 1)), {}, grey),
    "of any size, scaled outside": (
        lambda: convnet(shape=(None, None, 3)),
        {"pixel_range": (-1, 1), "image_size": (12, 20)},
        lambda x: x / 127.5 - 1,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_it_has_one_id_and_the_same_codes_everywhere(kind, photos, tmp_path):
    make, stated, *prepare = KINDS[kind]
    images = trained(model := make(), photos, (12, 20), *prepare)
    model.save(tmp_path / "model.keras")
    with warnings.catch_warnings(action="error", category=UserWarning):
        version = rk.export(model, tmp_path / "export", **stated)
    encoders = [rk.open_encoder(tmp_path / "model.keras", **stated), rk.open_encoder(version)]
    for encoder in encoders:
        assert_encodes(encoder, model, images, photos)
    assert encoders[0].id == encoders[1].id and isinstance(encoders[1].runtime, LiteRT)
    session = SessionModel(version)
    ((pixels, _),) = photos.subset(slice(24)).to_dataset(24, image_size=(12, 20))
    served = session.run({"pixels": pixels.numpy().astype(np.uint8)}, "pixels")
    np.testing.assert_allclose(served["embedding"], model(images), atol=0.01)
    assert "serving_default" in session.warmed_up


def test_a_library_takes_a_model_of_vectors_and_later_its_export(photos, tmp_path):
    model, some = dense(head()), photos.subset(slice(64)).with_vectors(X)
    library = rk.Library(tmp_path / "index", model)
    library.add(some)
    np.testing.assert_equal([library.entry(id).code for id in some.ids], pack(model(X)))
    version = rk.export(model, tmp_path / "export")
    assert rk.Library(tmp_path / "index", version).search(vector=X[3]) == library.search(
        vector=X[3]
    )
    served = saved_model.of_export(version).encode_vectors(X)
    np.testing.assert_equal(served["code"], pack(model(X)))


def test_a_twin_for_training_is_the_same_encoder():
    encoder = dense(layers.Dense(8), head())
    x, other, labels = (keras.Input((width,)) for width in (24, 24, 6))
    u, subclassed = encoder(x), SubclassedTwin(encoder)
    subclassed({"x": X, "labels": Y})
    twins = [
        keras.Model([labels, x], [rk.layers.CenterMemory(6)(u, labels), layers.Dense(6)(u)]),
        keras.Model({"a": x, "b": other}, [u, encoder(other)]),
        keras.Model(x, {"code": u, "labels": layers.Dense(6)(u)}),
    ]
    assert {network_of(twin).id for twin in twins} == {network_of(encoder).id}
    with pytest.warns(UserWarning, match="goes on past its head"):
        assert network_of(keras.Model(x, layers.Dense(16)(u))).id == network_of(encoder).id
        opened = rk.open_encoder(subclassed)
    np.testing.assert_equal(opened.encode_vectors(X)["code"], pack(encoder(X)))


def test_the_outputs_say_what_the_codes_are():
    x = keras.Input((24,))
    stored, query = head()(x), head()(x)
    opened = rk.open_encoder(model := keras.Model(x, {"code": stored, "query_code": query}))
    found = opened.encode_vectors(X)
    assert opened.asymmetric and all((found[n] == pack(u)).all() for n, u in model(X).items())
    opened = rk.open_encoder(turned := keras.Model(x, -stored))
    np.testing.assert_equal(opened.encode_vectors(X)["code"], pack(turned(X)))
    assert not opened.asymmetric


def test_the_id_follows_all_that_the_codes_depend_on():
    def id_of(*first, wiring=lambda x, y: x - y, **options):
        x = keras.Input((4,))
        y = keras.Sequential([*first, layers.Dense(4, kernel_initializer="identity", **options)])(x)
        return network_of(keras.Model(x, wiring(x, y))).id

    ids = [
        id_of(),
        id_of(bias_initializer="ones"),
        id_of(activation="tanh"),
        id_of(activation=lambda x: x * 2),
        id_of(activation=lambda x: x * 3),
        id_of(wiring=lambda x, y: y - x),
        id_of(wiring=lambda x, y: x - 2 * y),
        id_of(layers.LeakyReLU(0.1)),
        id_of(layers.LeakyReLU(0.2)),
        id_of(layers.Normalization(mean=1, variance=2)),
        id_of(layers.Normalization(mean=2, variance=2)),
        id_of(layers.Lambda(lambda x: x + tf.range(4.0))),
        id_of(layers.Lambda(lambda x: x - tf.range(4.0))),
    ]
    assert len(set(ids)) == len(ids)
    assert ids[0] == id_of(layers.Dropout(0.5), name="other", trainable=False)


@pytest.mark.parametrize(
    ("first", "is_known"),
    [
        (lambda: [layers.Lambda(lambda x: x / 127.5 - 1)], True),
        (lambda: [layers.RandomFlip(), layers.Normalization(mean=120, variance=3600)], True),
        (lambda: [layers.Lambda(keras.applications.vgg16.preprocess_input)], True),
        (list, False),
        (lambda: [layers.Rescaling(2, -1)], False),
        (lambda: [layers.Rescaling(1 / 65535)], False),
        (lambda: [layers.Normalization(mean=0.45, variance=0.05)], False),
        (lambda: [layers.ReLU(max_value=1)], False),
    ],
)
def test_a_scale_that_the_model_does_not_show_is_asked_for(first, is_known):
    model = convnet(*first())
    if is_known:
        assert network_of(model).pixel_range == (0, 255)
    else:
        with pytest.raises(rk.InputError, match=r"does not scale .* pixel_range=\(0, 1\)"):
            network_of(model)


def test_scaling_twice_is_noticed(photos):
    trained(model := convnet(scale()), photos, prepare=lambda images: images / 255)
    with pytest.raises(rk.InputError, match="probably scaled twice"):
        rk.open_encoder(model)
    assert network_of(model, (0, 1)).id != network_of(model, (0, 255)).id
    with pytest.raises(rk.InputError, match="would be scaled twice"):
        rk.open_encoder(convnet(scale()), pixel_range=(0, 1))


def test_the_callback_scales_a_collection_as_stated_or_refuses(photos):
    def score(queries, gallery, **options):
        callback = rk.RetrievalCallback(queries, gallery, k=10, **options)
        return model.fit(*arrays, callbacks=[callback], verbose=0).history["val_ndcg@10"]

    ((images, labels),) = photos.to_dataset(len(photos), image_size=convnet().input_shape[1:3])
    arrays = images / 255, labels
    (model := convnet()).compile(keras.optimizers.SGD(0.0), rk.losses.ListwiseLoss())
    with pytest.raises(rk.InputError, match="pixel_range"):
        score(photos, photos)
    assert not model.optimizer.iterations.numpy()
    score(arrays, arrays)
    model.trainable = False
    model.compile("sgd", rk.losses.ListwiseLoss())
    assert score(photos, photos, pixel_range=(0, 1)) == pytest.approx(score(arrays, arrays), 0.01)


def two_inputs():
    inputs = [keras.Input((4,)), keras.Input((4,))]
    return keras.Model(inputs, head()(layers.Concatenate()(inputs)))


@pytest.mark.parametrize(
    ("make", "stated", "message"),
    [
        (lambda: dense(layers.Dense(8, "sigmoid")), {}, "ends in sigmoid"),
        (lambda: dense(layers.Dense(8), layers.Softmax()), {}, "ends in softmax"),
        (lambda: dense(layers.Dense(2000)), {}, "gives 2000 values"),
        (lambda: dense(layers.Reshape((4, 6))), {}, "Cannot tell which"),
        (lambda: dense(head()), {"pixel_range": (0, 1)}, "takes vectors"),
        (two_inputs, {}, "made from 2 of its inputs"),
        (Subclassed, {}, "not built"),
        (lambda: keras.Sequential([head()]), {}, "not built"),
        (lambda: keras.Sequential([keras.Input((8, 8)), layers.Flatten()]), {}, "height, width"),
        (lambda: convnet(shape=(3, 8, 8)), {}, "channels last"),
        (lambda: convnet(shape=(None, None, 3)), {}, "image_size="),
        (convnet, {"image_size": 9, "pixel_range": (0, 255)}, r"\(12, 20\) pixels, not of 9"),
        (convnet, {"pixel_range": (1, 0)}, "black and of white"),
        (head, {}, "must be a Keras model"),
    ],
)
def test_what_is_no_encoder_is_refused(make, stated, message, tmp_path):
    with pytest.raises(rk.InputError, match=message):
        rk.export(make(), tmp_path, **stated)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_the_commands_take_its_file(photos, labels_file, tmp_path):
    trained(model := convnet(), photos, prepare=lambda images: images / 255)
    model.save(file := tmp_path / "model.keras")
    export = ["export", file, "--to", tmp_path / "models/mine"]
    assert "--pixel-range 0 1" in samples.rcdh(*export).err
    done = samples.rcdh(*export, "--pixel-range", 0, 1, "--int8", "--calibrate", labels_file)
    assert "16-bit codes from photos, which its model gets as 12 x 20 RGB, 0 to 1" in done.err
    info = json.loads((tmp_path / "models/mine/1/assets.extra/rcdh.json").read_text())
    assert (info["image_size"], info["pixel_range"]) == ([12, 20], [0, 1]) and info["int8"]
    samples.rcdh("index", done.out.strip(), labels_file, "--out", tmp_path / "index")
    found = json.loads(samples.rcdh("search", tmp_path / "index", photos.paths[5], "--json").out)
    assert found[0]["distance"] == 0


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(12, 20, 1), (None, None, 3)])
def test_a_hashing_model_takes_oblong_grey_and_scaled_images(shape, photos, tmp_path):
    model = rk.HashingModel(keras.Sequential(convnet(shape=shape).layers[:1]), 16, 4, look_bits=0)
    if shape[0]:
        model.backbone.build((None, *shape))
    ((images, labels),) = photos.subset(slice(24)).to_dataset(24, image_size=(12, 20))
    model.compile("adam")
    with pytest.warns(UserWarning, match="pixel_range"):
        model.fit(images := grey(images) / 255 if shape[0] else images / 255, labels, verbose=0)
    for wrong in ((0, 255), (-1, 1), (0, 0.1)):
        with pytest.raises(rk.InputError, match="trained on images from 0 to"):
            rk.open_encoder(model, pixel_range=wrong)
    model.save(tmp_path / "model.keras")
    encoder = rk.open_encoder(rk.export(model, tmp_path / "export", pixel_range=(0, 1)))
    assert_encodes(encoder, model, images, photos)
    assert rk.open_encoder(tmp_path / "model.keras", pixel_range=(0, 1)).id == encoder.id
