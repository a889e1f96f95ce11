"""A large network is converted in pieces, and kept in the cache."""

import io
import subprocess
import sys
from unittest import mock

import keras
import numpy as np
import pytest
import tensorflow as tf

from rcdh_keras import cache
from rcdh_keras.backbones import freezing
from rcdh_keras.backbones.litert import lite_conversion
from rcdh_keras.backbones.litert.lite_network import LiteNetwork

IMAGES = np.random.default_rng(0).uniform(0, 1, (8, 8, 8, 3)).astype("float32")
KEY = "a" * 32


@pytest.fixture(autouse=True)
def all_is_large(tmp_path, monkeypatch):
    monkeypatch.setenv("RCDH_CACHE", str(tmp_path))
    monkeypatch.setattr(freezing, "_LARGE_BYTES", 0)
    monkeypatch.setattr(lite_conversion, "_BYTES_A_PIECE", 20_000)


def residual_network(depth):
    """With a shortcut past every cut, a layer that is used twice, a tensor and an early output."""
    keras.utils.set_random_seed(0)
    images, shared = keras.Input((8, 8, 3)), keras.layers.Conv2D(16, 1)
    x = first = shared(keras.layers.Conv2D(16, 3, padding="same")(images))
    pattern = tf.constant(np.linspace(0, 1, 1024, dtype="float32").reshape(8, 8, 16))
    x = keras.layers.Lambda(lambda x: x * pattern)(x)
    for _ in range(depth):
        inner = keras.layers.BatchNormalization()(keras.layers.Conv2D(16, 3, padding="same")(x))
        x = x + keras.layers.ReLU()(inner)
    mean = keras.layers.GlobalAveragePooling2D()
    return keras.Model(images, {"early": mean(first), "late": mean(shared(x) + first)})


def convert(model, **options):
    return lite_conversion.converted(model, model, [1, *model.input_shape[1:]], **options)


@pytest.mark.parametrize(("calibration", "tolerance"), [(None, 1e-5), (IMAGES, 0.05)])
def test_the_pieces_compute_what_the_whole_does(calibration, tolerance):
    model = residual_network(3)
    with mock.patch.object(lite_conversion, "_at_once", wraps=lite_conversion._at_once) as spy:
        found = LiteNetwork(convert(model, calibration=calibration))(IMAGES[:1])
    assert spy.call_count == 2 and found.keys() == {"early", "late"}
    for name, due in model(IMAGES[:1]).items():
        np.testing.assert_allclose(found[name], due, atol=tolerance * np.abs(due).max())


def test_no_piece_grows_with_the_depth():
    for depth in (4, 16):
        model = residual_network(depth)
        traced = freezing.freeze(model, model, tf.TensorSpec([1, 8, 8, 3]), apart=True)
        functions = (
            lite_conversion.function_of(traced, p) for p in lite_conversion.pieces_of(traced, 2e4)
        )
        sizes = [function.graph.as_graph_def().ByteSize() for function in functions]
        assert len(sizes) >= depth // 2 and max(sizes) < 40_000


def test_a_few_large_inputs_do_not_spoil_int8():
    keras.utils.set_random_seed(0)
    inputs, dense = keras.Input((256,)), keras.layers.Dense(64)
    model = keras.Model(inputs, {"y": dense(inputs)})
    x = np.random.default_rng(0).standard_normal((1, 256), np.float32)
    x[0, 0] = 300
    dense.kernel.assign(dense.kernel * (np.arange(256) > 0)[:, None])
    spec = tf.TensorSpec([1, 256], name="inputs")
    traced = freezing.freeze(model, model, spec, apart=True)
    (whole,), due = lite_conversion.pieces_of(traced, 10**9), model(x)["y"].numpy()
    rotated = lite_conversion.function_of(traced, whole, rotated=True)
    np.testing.assert_allclose(rotated(x0=x)["y0"], due, atol=1e-3)
    lite_conversion.write_in_pieces(traced, None, True, content := io.BytesIO())
    plain = lite_conversion._at_once(freezing.freeze(model, model, spec), None, True)
    ours, stock = (LiteNetwork(one)(x)["y"] for one in (content.getvalue(), plain))
    assert np.linalg.norm(ours - due) < 0.7 * np.linalg.norm(stock - due)


@pytest.mark.slow
def test_only_a_new_or_damaged_network_is_converted():
    model = residual_network(3)
    content = convert(model)
    with mock.patch.object(lite_conversion, "_at_once", side_effect=AssertionError):
        assert convert(residual_network(3)) == content
    (item,) = cache.items()
    file = max(item.folder.iterdir(), key=lambda file: file.stat().st_size)
    file.write_bytes(content[:-1] + bytes([content[-1] ^ 1]))
    assert convert(model) == content
    model.weights[0].assign(model.weights[0] * 2)
    assert convert(model) != content and len(cache.items()) == 2


WRITER = f"""if True:
    import sys, rcdh_keras.cache
    def write(file):
        file.write(b"half"); file.flush(); print("writing", flush=True)
        sys.stdin.readline(); file.write(b" and half")
    print(rcdh_keras.cache.converted({KEY!r}, "", write).read_text())
"""


def writer():
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    return subprocess.Popen([sys.executable, "-c", WRITER], text=True, **pipes)


def test_a_second_process_waits_and_a_killed_one_leaves_nothing():
    with writer() as killed:
        assert killed.stdout.readline() == "writing\n"
        killed.kill()
    with writer() as first:
        assert first.stdout.readline() == "writing\n"
        with writer() as second:
            assert first.communicate("\n")[0] == second.communicate()[0] == "half and half\n"
    (item,) = cache.items()
    assert item.size == len("half and half")
