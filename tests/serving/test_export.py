import json
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import keras
import numpy as np
import pytest
import tensorflow as tf

import rcdh_keras as rk
from rcdh_keras.backbones.layer_tree import in_float32
from rcdh_keras.codes import pack
from rcdh_keras.encoding import graph
from rcdh_keras.models.identity import encoder_id
from tests import samples
from tests.serving import session_loader


def assert_serves(model, photos, folder):
    """The export, in a Session in another process, gives the model's codes."""
    few = photos.subset(slice(12))
    version = rk.export(model, folder / "model")
    samples.python(session_loader.__file__, version, folder / "out.npz", *few.paths)
    served = np.load(folder / "out.npz")
    with in_float32(model):
        relaxed = model.relaxed(next(iter(few.to_dataset(image_size=model.image_size)))[0])
        stored, query = relaxed["code"], relaxed["query_code"]
    np.testing.assert_array_equal([served["code"], served["alone"]], [pack(stored)] * 2)
    np.testing.assert_array_equal(served["query_code"], pack(query))
    np.testing.assert_allclose(served["embedding"], query, atol=1e-3)
    assert served["embedding"].dtype == np.float32 and served["warm_ups"] == 2
    assert served["encoder_id"].tolist() == [encoder_id(model)] * 12
    return served


def after_a_step(backbone, photos):
    keras.utils.set_random_seed(0)
    model = rk.HashingModel(backbone, 16, 4, hidden_units=32)
    model.compile("adam")
    model.train_on_batch(*next(iter(photos.to_dataset(16, image_size=model.image_size))))
    return model


@pytest.mark.slow
@pytest.mark.versions
def test_lite0(photos, tmp_path):
    assert_serves(
        after_a_step(rk.backbone("efficientnet_lite0", image_size=64), photos), photos, tmp_path
    )


@pytest.mark.real_data
@pytest.mark.slow
def test_a_keras_application_from_a_weights_file(photos, real_data, tmp_path):
    backbone = rk.backbone("MobileNet", real_data / "mobilenet_2_5_224_tf_no_top.h5", image_size=64)
    assert_serves(after_a_step(backbone, photos), photos, tmp_path)


@pytest.mark.slow
def test_mixed_precision_with_a_grouped_convolution(photos, tmp_path):
    keras.config.set_dtype_policy("mixed_float16")
    try:
        layers = [
            keras.Input((32, 32, 3)),
            keras.layers.Rescaling(1 / 255),
            keras.layers.Conv2D(6, 3, groups=3),
            keras.layers.Conv2D(4, 3, strides=2, groups=2),
            keras.layers.Dropout(0.5),
        ]
        model = after_a_step(keras.Sequential(layers), photos)
    finally:
        keras.config.set_dtype_policy("float32")
    assert_serves(model, photos, tmp_path)
    saved = (tmp_path / "model/1/saved_model.pb").read_bytes()
    assert (
        b"_XlaMustCompile\x12\x02(\x01" not in saved
        and model.heads[0].hidden.compute_dtype == "float16"
    )


@pytest.mark.slow
def test_listwise_dual(photos, tmp_path):
    served = assert_serves(
        samples.trained_model(photos, epochs=2, method="listwise-dual"), photos, tmp_path
    )
    assert (served["code"] != served["query_code"]).any()


def test_the_graph_is_the_encoder_alone(exported, photos):
    model = session_loader.SessionModel(exported)
    functions = model.meta.graph_def.library.function
    operations = {
        node.op
        for node in [*model.meta.graph_def.node, *(n for f in functions for n in f.node_def)]
    }
    assert not [
        name for name in operations if "Var" in name or "Random" in name or "PyFunc" in name
    ]
    assert (
        json.loads((exported / "assets.extra/rcdh.json").read_text())["label_names"]
        == photos.label_names
    )
    file = Path(photos.paths[0]).read_bytes()
    pixels = tf.io.decode_jpeg(file, dct_method="INTEGER_ACCURATE").numpy()[None]
    np.testing.assert_equal(
        model.run({"pixels": pixels}, "pixels"), model.run({"image_bytes": [file]})
    )


def test_versions_count_up_and_are_never_overwritten(trained, tmp_path):
    from rcdh_keras.serving.tf_export import _publish

    (tmp_path / "base/7").mkdir(parents=True)
    assert rk.export(trained, tmp_path / "base") == tmp_path / "base/8"
    for number in range(8):
        (tmp_path / f"staged{number}/file").mkdir(parents=True)
    with ThreadPoolExecutor(8) as pool:
        list(
            pool.map(
                lambda staged: _publish(staged, tmp_path / "base"), list(tmp_path.glob("staged*"))
            )
        )
    assert sorted(int(child.name) for child in (tmp_path / "base").iterdir()) == list(range(7, 17))
    with pytest.raises(ValueError, match="one version"):
        rk.export(trained, tmp_path / "base/8")


def test_an_export_that_differs_from_the_model_is_not_published(trained, tmp_path, monkeypatch):
    packed = graph._packed
    monkeypatch.setattr(graph, "_packed", lambda u: packed(-u))
    with pytest.raises(ValueError, match="differ"):
        rk.export(trained, tmp_path)
    assert not list(tmp_path.iterdir())


def test_what_cannot_be_served_is_refused(tmp_path):
    def in_python(x):
        return tf.ensure_shape(
            tf.numpy_function(lambda x: x.mean((1, 2)), [x], tf.float32), [None, 3]
        )

    backbone = keras.Sequential(
        [keras.Input((8, 8, 3)), keras.layers.Lambda(in_python, output_shape=(3,))]
    )
    with pytest.raises(ValueError, match="PyFunc"):
        rk.export(rk.HashingModel(backbone, 8, 2), tmp_path)
    with pytest.raises(ValueError, match="takes images or vectors"):
        rk.export(rk.HashingModel(None, 8, 2), tmp_path)


def test_the_encoder_id_follows_the_weights(trained, tmp_path):
    trained.save(tmp_path / "model.keras")
    again = keras.saving.load_model(tmp_path / "model.keras")
    assert encoder_id(again) == encoder_id(trained)
    again.heads[0].bias.assign_add([1e-3] * 20)
    assert encoder_id(again) != encoder_id(trained)
