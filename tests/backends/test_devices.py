"""What happens where the driver shows a GPU. The driver is a script, and the CPU does the work."""

import json
import os
import warnings
from unittest import mock

import numpy as np
import pytest

import rcdh_keras as rk
from rcdh_keras import devices
from tests import samples

CARDS = "0, GPU-aa, NVIDIA H100, 9.0\n1, GPU-bb, Tesla T4, 7.5\n2, GPU-cc, Tesla P4, 6.1"


@pytest.fixture
def driver(tmp_path_factory, monkeypatch):
    (script := tmp_path_factory.mktemp("driver") / "nvidia-smi").write_text(
        f"#!/bin/sh\necho '{CARDS}'\n"
    )
    script.chmod(0o755)
    monkeypatch.setenv("PATH", f"{script.parent}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.delenv(devices.VISIBLE, raising=False)
    devices.gpu.cache_clear()
    yield
    devices.gpu.cache_clear()


@pytest.fixture
def gpu(driver, monkeypatch):
    monkeypatch.setattr("rcdh_keras.backend.has_gpu", lambda: True)


@pytest.mark.parametrize(
    ("visible", "precision"),
    [("0,1", "bfloat16"), ("GPU-b", "float16"), ("2", "off"), ("", "off"), ("-1", "off")],
)
def test_the_precision_follows_the_first_visible_card(visible, precision, gpu, monkeypatch):
    monkeypatch.setenv(devices.VISIBLE, visible)
    assert devices.precision() == precision and bool(devices.gpu()) == (visible not in ("", "-1"))


def test_a_gpu_that_the_back_end_cannot_use_gets_one_line(driver):
    model = rk.HashingModel(None, 8, 6, hidden_units=8)
    model.compile("adam")
    with warnings.catch_warnings(record=True, action="always") as caught:
        model.fit(*samples.feature_set(16), verbose=0)
        assert devices.gpu() is None
    (line,) = (str(one.message) for one in caught if "H100" in str(one.message))
    assert "runs on the CPU" in line and "pip install" in line and "\n" not in line


def test_an_encoder_runs_its_backbone_in_mixed_precision(trained, photos, gpu):
    ((images, _),) = photos.to_dataset(120, image_size=samples.SIZE)
    exact, files = trained.encode(images), [open(path, "rb").read() for path in photos.paths]  # noqa: SIM115
    found = rk.open_encoder(trained).run(files)
    assert 1e-4 < np.abs(found["embedding"] - exact["embedding"]).mean() < 0.05
    assert np.unpackbits(found["code"] ^ exact["code"]).mean() < 0.02
    assert {layer.dtype_policy.name for layer in trained.backbone.layers} == {"float32"}


@pytest.mark.slow
@pytest.mark.backends
def test_a_run_tunes_all_blocks_on_photos_and_resumes_on_a_cpu(
    gpu, labels_file, small_dinov2, tmp_path, monkeypatch
):
    monkeypatch.setenv("RCDH_CACHE", str(tmp_path / "cache"))
    flags = "--image-size 28 --epochs 2 --set hidden_units=8 --validation 20 --fine-tune --resume"
    command = "train", labels_file, "--weights", small_dinov2, "--out", tmp_path / "run"
    with mock.patch("rcdh_keras.devices._log_once") as said:
        done = samples.rcdh(*command, *flags.split())
    assert done.status == 0 and "last 3 blocks" in done.err, done.err
    assert [line for (line,), _ in said.call_args_list if "in mixed bfloat16" not in line] == []
    tuning = json.loads((tmp_path / "run/metrics.json").read_text())["tuning"]
    assert len(tuning["history"]) == 5 + 3
    abouts = [file.read_text() for file in tmp_path.glob("cache/features/*/*.txt")]
    assert abouts and not any("before its last" in about for about in abouts)
    monkeypatch.setenv(devices.VISIBLE, "")
    devices.gpu.cache_clear()
    assert samples.rcdh(*command, *flags.split()).status == 0


@pytest.mark.slow
@pytest.mark.tensorflow
def test_each_gpu_goes_to_one_local_worker(driver, monkeypatch):
    from rcdh_keras.workers.link import on_this_machine

    monkeypatch.setenv(devices.VISIBLE, "1")
    with on_this_machine(2) as client:
        seen = client.run(os.getenv, devices.VISIBLE)
    assert sorted(seen.values()) == ["-1", "GPU-bb"]
