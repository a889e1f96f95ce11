"""VGG-F, on a file that is written here in MatConvNet's layout. The real one was never tried."""

import keras
import numpy as np
import pytest
import scipy.io
from numpy.lib.stride_tricks import sliding_window_view

import rcdh_keras as rk
from rcdh_keras.backbones import vgg_f

pytestmark = pytest.mark.slow
RANDOM = np.random.default_rng(0)
MEAN = RANDOM.uniform(100, 140, (224, 224, 3))
RELU, DROPOUT = {"type": "relu", "leak": 0.0}, {"type": "dropout", "rate": 0.5}
NORM = {"type": "lrn", "param": np.array([5, 1.5, 2e-4, 0.7])}


def cells(*items):
    array = np.empty((1, len(items)), object)
    for at, item in enumerate(items):
        array[0, at] = item
    return array


def conv(*shape, stride=1.0, pad=0.0):
    kernel = RANDOM.standard_normal(shape, np.float32) * np.float32(np.prod(shape[:3]) / 2) ** -0.5
    weights = cells(kernel, RANDOM.standard_normal((shape[-1], 1), np.float32))
    return {"type": "conv", "weights": weights, "stride": [stride] * 2, "pad": [pad] * 4}


def pool(*pad):
    return {"type": "pool", "method": "max", "pool": [3.0, 3.0], "stride": [2.0, 2.0], "pad": pad}


def windows(x, layer, shape, outside):
    top, bottom, left, right = map(int, layer["pad"])
    x = np.pad(x, ((top, bottom), (left, right), (0, 0)), constant_values=outside)
    step = int(layer["stride"][0])
    return sliding_window_view(x, shape, axis=(0, 1))[::step, ::step]


def forward(x, layers):
    for layer in layers:
        if layer["type"] == "conv":
            kernel, bias = layer["weights"][0]
            patches = windows(x, layer, kernel.shape[:2], 0).astype(np.float32)
            x = np.tensordot(patches, kernel, ((3, 4, 2), (0, 1, 2))) + bias.ravel()
        elif layer["type"] == "pool":
            x = windows(x, layer, (3, 3), -np.inf).max(axis=(3, 4))
        elif layer["type"] == "lrn":
            _, kappa, alpha, beta = layer["param"]
            sums = [(x[..., max(at - 2, 0) : at + 3] ** 2).sum(-1) for at in range(x.shape[-1])]
            x = x / (kappa + alpha * np.stack(sums, -1)) ** beta
        elif layer["type"] == "relu":
            x = np.maximum(x, 0)
    return x.ravel()


def save(path, layers):
    meta = {"normalization": {"imageSize": [224.0, 224, 3, 10], "averageImage": MEAN}}
    scipy.io.savemat(path, {"layers": cells(*layers), "meta": meta})
    return path


def test_it_gives_fc7_as_numpy_does_and_reloads(tmp_path):
    layers = [
        *(conv(11, 11, 3, 64, stride=4.0), RELU, NORM, pool(0.0, 1, 0, 1)),
        *(conv(5, 5, 64, 256, pad=2.0), RELU, NORM, pool(0.0, 0, 0, 0)),
        *(layer for _ in range(3) for layer in (conv(3, 3, 256, 256, pad=1.0), RELU)),
        *(pool(0.0, 0, 0, 0), conv(6, 6, 256, 4096), RELU, DROPOUT, conv(1, 1, 4096, 4096), RELU),
    ]
    file = save(tmp_path / "vgg.mat", [*layers, conv(1, 1, 4096, 10), {"type": "softmax"}])
    pixels = RANDOM.uniform(0, 255, (1, 224, 224, 3)).astype(np.float32)
    network, expected = rk.backbone("vgg-f", file), forward(pixels[0] - MEAN, layers)
    assert expected.shape == (4096,) and expected.std() > 1
    np.testing.assert_allclose(network(pixels)[0], expected, atol=1e-3 * expected.std())
    model = rk.HashingModel(network, 16, 3, head="linear")
    model.unfreeze(blocks=2)
    assert {weight.path.split("/")[0] for weight in network.trainable_weights} == {"fc6", "fc7"}
    model.save(saved := tmp_path / "model.keras")
    np.testing.assert_array_equal(keras.saving.load_model(saved)(pixels), model(pixels))
    file.unlink()
    saved.unlink()


def test_the_older_layouts_are_read(tmp_path):
    kernel, bias = conv(3, 3, 3, 4)["weights"][0]
    layers = cells(
        {"type": "conv", "filters": kernel, "biases": bias.T, "stride": 2, "pad": 1},
        NORM | {"type": "normalize"},
    )
    net = {"layers": layers, "normalization": {"averageImage": MEAN[:1, :1]}}
    for stored in (net, {"net": net}):
        scipy.io.savemat(tmp_path / "old.mat", stored, do_compression=True)
        (first, second), mean = vgg_f.read(str(tmp_path / "old.mat"))
        assert first[:4] == ("conv", (3, 3, 3, 4), 2, (1, 1, 1, 1)) and mean.shape == (3,)
        assert (second.kind, second.values) == ("lrn", (5, 1.5, 2e-4, 0.7))
        np.testing.assert_array_equal(first.values[0], kernel)


def test_what_cannot_be_vgg_f_is_refused(tmp_path):
    other = save(tmp_path / "vgg-m.mat", [conv(7, 7, 3, 96), RELU])
    (tmp_path / "cut.mat").write_bytes(other.read_bytes()[:3000])
    (tmp_path / "page.mat").write_text("<html>Not found</html>")
    scipy.io.savemat(tmp_path / "data.mat", {"labels": np.eye(3)})
    for arguments, message in [
        (("vgg_f",), "Download imagenet-vgg-f.mat"),
        (("vgg_f", None, 128), "224 pixels"),
        (("vgg_f", other), "another network"),
        (("vgg_f", tmp_path / "cut.mat"), "not a whole .mat file"),
        (("vgg_f", tmp_path / "page.mat"), "not a whole .mat file"),
        (("vgg_f", tmp_path / "data.mat"), "not a MatConvNet network"),
        (("VGG16", other), "--backbone vgg_f"),
    ]:
        with pytest.raises(rk.InputError, match=message):
            rk.backbone(*arguments)
