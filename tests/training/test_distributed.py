import json
import os
import subprocess
import sys
import time

import numpy as np
import pytest

from tests import samples
from tests.serving.servers import free_port

pytestmark = pytest.mark.slow
SCRIPT = ("-m", "tests.training.replica_script")


def two_workers(arguments_for):
    cluster = {"worker": [f"127.0.0.1:{free_port()}" for _ in range(2)]}
    workers = [
        subprocess.Popen(
            [sys.executable, *map(str, arguments_for(number))],
            env=os.environ
            | {
                "TF_CONFIG": json.dumps(
                    {"cluster": cluster, "task": {"type": "worker", "index": number}}
                )
            },
        )
        for number in range(2)
    ]
    try:
        while None in (statuses := [worker.poll() for worker in workers]) and not any(statuses):
            time.sleep(0.2)
        assert statuses == [0, 0]
    finally:
        for worker in workers:
            worker.kill()


@pytest.fixture(scope="module")
def one_device(tmp_path_factory):
    file = tmp_path_factory.mktemp("one") / "out.npz"
    samples.python(*SCRIPT, "one", file)
    return dict(np.load(file))


def assert_same_outcome(file, expected):
    found = dict(np.load(file))
    assert found.pop("replicas") == 2 and any(
        found[name].any() for name in found if "centers" in name
    )
    for name, values in found.items():
        tolerance = 1e-4 if "float32" in name else 1e-2
        np.testing.assert_allclose(values, expected[name], tolerance, tolerance, err_msg=name)


def test_two_devices_match_one(one_device, tmp_path):
    samples.python(*SCRIPT, "mirrored", tmp_path / "out.npz")
    assert_same_outcome(tmp_path / "out.npz", one_device)


def test_two_workers_match_one_device(one_device, tmp_path):
    two_workers(lambda number: [*SCRIPT, "workers", tmp_path / f"{number}.npz"])
    for number in range(2):
        assert_same_outcome(tmp_path / f"{number}.npz", one_device)


def test_only_the_chief_writes(labels_file, backbone_file, tmp_path):
    flags = (
        f"--backbone {backbone_file} --epochs 2 --set hidden_units=8 --validation 21 --fine-tune "
        "--fine-tune-epochs 1"
    )
    two_workers(
        lambda number: [
            "-m",
            "rcdh_keras",
            "train",
            labels_file,
            *flags.split(),
            "--out",
            tmp_path / str(number),
        ]
    )
    assert [folder.name for folder in tmp_path.iterdir()] == ["0"]
    assert len(json.loads((tmp_path / "0/metrics.json").read_text())["history"]) == 3


def test_two_workers_tune_a_transformers_blocks(labels_file, small_dinov2, tmp_path):
    flags = f"--weights {small_dinov2} --image-size 28 --epochs 1 --set hidden_units=8 --queries 0"
    flags += " --validation=21 --fine-tune"
    command = ["-m", "rcdh_keras", "train", labels_file, *flags.split()]
    two_workers(lambda number: [*command, "--out", tmp_path / str(number)])
    tuning = json.loads((tmp_path / "0/metrics.json").read_text())["tuning"]
    assert len(tuning["history"]) == 6 and not (tmp_path / "1").exists()
