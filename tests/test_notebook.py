import itertools
import os
import re
import shutil
import sys
from pathlib import Path

import nbformat
import psutil
import pytest
from nbclient import NotebookClient

ROOT = Path(__file__).parents[1]


@pytest.mark.slow
@pytest.mark.versions
@pytest.mark.skipif(not os.environ.get("RCDH_OTHER_PYTHON"), reason="`make test-colab` runs it")
def test_the_notebook(pretrained, tmp_path, monkeypatch):
    notebook = nbformat.read(ROOT / "examples/quickstart.ipynb", 4)
    shutil.copytree(ROOT / "rcdh_keras", tmp_path / "rcdh_keras")
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, tmp_path)
    (folder := tmp_path / "examples").mkdir()
    # A real install would replace the code that is being tested.
    changes = {"--quiet": "--dry-run", "epochs=6": "epochs=2", "SIZE = 84": "SIZE = 42"}
    for cell, (old, new) in itertools.product(notebook.cells, changes.items()):
        cell.source = cell.source.replace(old, new)
    monkeypatch.setenv("TENSORBOARD_BINARY", str(Path(sys.executable).with_name("tensorboard")))
    try:
        NotebookClient(notebook, resources={"metadata": {"path": folder}}).execute()
    finally:
        for process in psutil.process_iter(["cwd"]):  # TensorBoard may outlive the kernel.
            if process.info["cwd"] == str(folder) and process.pid != os.getpid():
                process.kill()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    text = "".join(output.get("text", "") for output in outputs)
    assert float(re.search(r"by epoch: .* (\S+)", text)[1]) > 0.4
    assert re.search(r"Would install rcdh.keras-\S+\s*$", text, re.MULTILINE)
    shown = [output.get("data", {}) for output in outputs]
    assert any("tensorboard-frame" in data.get("text/html", "") for data in shown)
    assert "image/png" in shown[-1] and (folder / "index/index.json").is_file()
