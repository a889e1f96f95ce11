"""The examples, the README's example and the docstrings' examples all run."""

import doctest
import functools
import importlib
import pkgutil
import re
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest

import rcdh_keras as rk
from tests import samples
from tests.data.readers.test_tfds import build
from tests.training.test_distributed import two_workers

ROOT = Path(__file__).parents[1]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(name, *arguments):
        monkeypatch.setattr("sys.argv", [name, *map(str, arguments)])
        runpy.run_path(str(ROOT / "examples" / name))
        return capsys.readouterr().out

    return run


@pytest.fixture
def small_download(small_dinov2, monkeypatch):
    monkeypatch.setattr(rk, "backbone", functools.partial(rk.backbone, weights=str(small_dinov2)))


@pytest.mark.slow
def test_fit_your_photos(run, small_download, labels_file):
    assert re.search(r"Nearest to \d+\.jpg: {'\d+\.jpg'", run("fit_your_photos.py", labels_file))


@pytest.mark.slow
def test_own_functional_model(run):
    assert float(run("own_functional_model.py").split()[-1]) > 0.7


@pytest.mark.slow
def test_from_fit_to_service_has_one_code_at_each_step(labels_file, tmp_path):
    # In its own process, since it sets Keras's dtype policy.
    printed = samples.python(ROOT / "examples/from_fit_to_service.py", labels_file, cwd=tmp_path)
    codes = re.findall(r"^In .*: +(\w{8})$", printed.stdout, re.MULTILINE)
    assert len(codes) == 4 and len(set(codes)) == 1 and "Warning" not in printed.stderr
    assert float(re.search(r"and (\S+) with 32 bits", printed.stdout)[1]) > 0.8


@pytest.mark.slow
def test_two_dimensions(run, small_download, labels_file):
    printed = run("two_dimensions.py", labels_file, "red", "green", "blue")
    classification, clustering, both = map(float, re.findall(r"spread of (\S+)", printed))
    assert clustering < both < classification and Path("two_dimensions.png").stat().st_size


@pytest.mark.slow
def test_tensorflow_datasets_set(run, tmp_path):
    assert "val_ndcg@100" in run("tensorflow_datasets_set.py", build(tmp_path, "voc"))


@pytest.mark.slow
def test_several_machines(labels_file, backbone_file, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    two_workers(lambda number: [ROOT / "examples/several_machines.py", labels_file, backbone_file])
    assert [version.name for version in (tmp_path / "savedmodels/photos").iterdir()] == ["1"]


@pytest.mark.slow
def test_the_readmes_example(small_download, labels_file, tmp_path, monkeypatch):
    (code,) = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    shutil.copytree(labels_file.parent, tmp_path / "photos")
    monkeypatch.chdir(tmp_path)
    exec(code.replace("epochs=10", "epochs=1"), {})
    assert rk.open_encoder("savedmodels/photos").label_names == ["blue", "green", "red", "yellow"]


@pytest.mark.slow
def test_the_papers_method_from_its_parts(small_download, photos, tmp_path, monkeypatch):
    code = re.findall(r"```python\n(.*?)```", (ROOT / "docs/keras.md").read_text(), re.DOTALL)[0]
    parts = (part.to_dataset(image_size=154).unbatch() for part in photos.split(20))
    given = dict(zip(("gallery", "queries"), parts, strict=True))
    given |= {"dataset": given["gallery"], "NUM_LABELS": photos.num_labels}
    monkeypatch.chdir(tmp_path)
    exec(code.replace("epochs=10", "epochs=2"), given)
    assert len(given["model"].history.history["val_ndcg@100"]) == 2
    assert rk.open_encoder("savedmodels/mine").bits == 64


def test_the_listed_signatures_are_todays():
    written = runpy.run_path(str(ROOT / "docs/site_pages.py"))["signatures"]()
    assert written == (ROOT / "docs/reference/signatures.md").read_text(), "Run `make docs`."


def test_docstring_examples():
    names = [found.name for found in pkgutil.walk_packages(rk.__path__, "rcdh_keras.")]
    results = [
        doctest.testmod(importlib.import_module(name), extraglobs={"np": np})
        for name in names
        if "__main__" not in name
    ]
    assert sum(result.attempted for result in results) > 10 and not any(
        result.failed for result in results
    )
