import collections
import gc
import os
import random
import shutil
import subprocess
import sys
import tempfile

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "2")
# The test workers fill the cores, and idle threads that spin would take time from each other.
for _pool in ("TF_NUM_INTRAOP_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(_pool, "1")
os.environ["NO_PROXY"] = os.environ["no_proxy"] = "127.0.0.1,localhost"
# Set before anything is imported, and inherited by the commands that tests start.
_CACHE = tempfile.TemporaryDirectory(prefix="rcdh-test-cache-")
os.environ["RCDH_CACHE"] = _CACHE.name
os.environ["RCDH_CATALOGUES"] = os.path.join(_CACHE.name, "catalogues")
os.environ["XDG_STATE_HOME"] = os.path.join(_CACHE.name, "state")
# No test reaches the hub or the user's copy of it, except through the fixture `pretrained`.
_NO_HUB = {"HF_HUB_OFFLINE": "1", "HF_HUB_CACHE": os.path.join(_CACHE.name, "hub")}
for _name in _NO_HUB:  # Parallel workers inherit the new values, so the user's are handed on too.
    os.environ.setdefault(f"USERS_{_name}", os.environ.get(_name, ""))
os.environ |= _NO_HUB
_START = os.path.join(os.path.dirname(__file__), "start")
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [_START, os.environ.get("PYTHONPATH")]))

from pathlib import Path  # noqa: E402

import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402

import rcdh_keras as rk  # noqa: E402
from rcdh_keras.search.scans import plain_scan  # noqa: E402
from tests import samples  # noqa: E402

plain_scan._words_so_far = plain_scan._WORDS_WORTH_LOADING  # Test the compiled scan unless asked.

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

_LONGEST = ("test_demo", "test_distributed", "test_label_start", "test_notebook", "test_run")
_LONGEST += ("test_other_versions",)


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    """Long files first, and then those with many tests, so that no core idles at the end."""
    if not samples.ON_TENSORFLOW:
        for item in filter(lambda item: item.get_closest_marker("tensorflow"), items):
            item.add_marker(pytest.mark.skip(reason="needs TensorFlow"))
    counts = collections.Counter(item.path for item in items)
    items.sort(key=lambda item: (item.path.stem not in _LONGEST, -counts[item.path]))


@pytest.fixture(scope="module", autouse=True)
def _without_earlier_objects():
    """Each export collects garbage, which would take the longer the more tests have run."""
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True)
def _seeded():
    """Keras draws its seeds from here, and they must not depend on which tests came before."""
    random.seed(0)


@pytest.fixture(scope="session")
def labels_file(tmp_path_factory):
    """A CSV file of 120 small photos. Each label is a colour, painted in its own corner."""
    return samples.write_photos(tmp_path_factory.mktemp("photos"), 120)


@pytest.fixture(scope="session")
def photos(labels_file):
    return rk.data.load(labels_file)


@pytest.fixture(scope="session")
def plain_folder(labels_file, tmp_path_factory):
    """The same photos without their label file."""
    folder, ignore = tmp_path_factory.mktemp("plain") / "photos", shutil.ignore_patterns("*.csv")
    return shutil.copytree(labels_file.parent, folder, ignore=ignore)


@pytest.fixture(scope="session")
def backbone_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("backbone") / "tiny.keras"
    samples.tiny_backbone().save(path)
    return path


@pytest.fixture(scope="session")
def trained(photos):
    return samples.trained_model(photos)


@pytest.fixture(scope="session")
def exported(trained, tmp_path_factory):
    return rk.export(trained, tmp_path_factory.mktemp("savedmodels") / "colours")


@pytest.fixture(scope="session")
def encoder(exported):
    return rk.open_encoder(exported)


@pytest.fixture(scope="session")
def label_run(labels_file, backbone_file, tmp_path_factory):
    """A `label-first` run of `rcdh train`, so it has a look code too."""
    run = tmp_path_factory.mktemp("label-first") / "run"
    flags = (
        f"--method label-first --backbone {backbone_file} --bits 20 --queries 20 --epochs 6 "
        "--batch-size 10 --learning-rate 0.01 --set hidden_units=32 --set code_units=32"
    )
    done = samples.rcdh("train", labels_file, "--out", run, *flags.split())
    assert done.status == 0, done.err
    return run


@pytest.fixture(scope="session")
def label_export(label_run):
    assert samples.rcdh("export", label_run, "--to", label_run.with_name("labels")).status == 0
    return label_run.with_name("labels") / "1"


@pytest.fixture(scope="session")
def label_encoder(label_export):
    return rk.open_encoder(label_export)


def _download(record, files, request, monkeypatch):
    """As a user would. It then shows the hub's cache to this test."""
    assert request.node.get_closest_marker("slow"), "`make test` needs no network."
    source = f"from rcdh_keras.backbones import records; source = records.{record}.source"
    command = [sys.executable, "-c", f"{source}; print([*map(source.path, {files})][0])"]
    online = {name: value for name, value in os.environ.items() if name not in _NO_HUB}
    online |= {name: value for name in _NO_HUB if (value := os.environ[f"USERS_{name}"])}
    file = Path(subprocess.check_output(command, env=online, text=True).strip())
    # In this order, or a first import would read the variable and keep it for later tests.
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(file.parents[3]))
    monkeypatch.setenv("HF_HUB_CACHE", str(file.parents[3]))
    return file.parent


@pytest.fixture
def pretrained(request, monkeypatch):
    return _download("DINOV2_SMALL", ["model.safetensors"], request, monkeypatch)


@pytest.fixture
def pretrained_siglip(request, monkeypatch):
    return _download("SIGLIP2_BASE", ["model.safetensors", "tokenizer.model"], request, monkeypatch)


@pytest.fixture(scope="session", autouse=True)
def _lite0_in_the_hubs_cache():
    from tests.backbones import hub_copies

    model = Path(_NO_HUB["HF_HUB_CACHE"], "models--timm--tf_efficientnet_lite0.in1k")
    commit = "0" * 40
    for folder in (model / "refs", model / "snapshots" / commit):
        folder.mkdir(parents=True)
    (model / "refs/main").write_text(commit)
    hub_copies.write_timm_lite0(model / "snapshots" / commit)


@pytest.fixture(scope="session")
def small_dinov2(tmp_path_factory):
    """The folder of a tiny DINOv2 with random weights."""
    from tests.backbones import hub_copies

    return hub_copies.write_dinov2(tmp_path_factory.mktemp("dinov2"))


@pytest.fixture(scope="session")
def small_siglip(tmp_path_factory):
    from tests.backbones import hub_copies

    return hub_copies.write_siglip(tmp_path_factory.mktemp("siglip"))


@pytest.fixture(scope="session")
def real_data():
    if not os.environ.get("RCDH_DATA"):
        pytest.skip("RCDH_DATA is not set")
    return Path(os.environ["RCDH_DATA"])
