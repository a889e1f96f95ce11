import re
import subprocess
import sys

import pytest
from PIL import Image

from rcdh_keras.demo.sentences import search_by_sentences


@pytest.mark.slow
def test_the_demo(pretrained, tmp_path, monkeypatch):
    monkeypatch.delenv("TF_CPP_MIN_LOG_LEVEL", raising=False)
    done = subprocess.run(
        [sys.executable, "-m", "rcdh_keras", "demo", "--no-text"],
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert not re.sub(
        r"(?m)^(Epoch|Comput|Convert|Index|Encod|Train|Export|Running|After each|The tags).*\n",
        "",
        done.stderr,
    )
    untrained, trained, _, tagged = map(float, done.stdout.split("NDCG@100")[1].split()[:4])
    assert tagged > trained and 'The word "food & drink"' in done.stdout
    assert trained > untrained + 0.2 and done.stdout.endswith("rcdh serve rcdh-demo/index\n")
    assert Image.open(tmp_path / "rcdh-demo/results.png").width > 500


@pytest.mark.slow
def test_without_its_model_the_demo_of_sentences_is_left_out(tmp_path, capfd, monkeypatch):
    monkeypatch.setenv("RCDH_CACHE", str(tmp_path / "cache"))  # The shared one may hold it.
    search_by_sentences(tmp_path)
    out, err = capfd.readouterr()
    assert "$ rcdh index siglip2_base" in out and "rcdh search" not in out
    assert "HF_HUB_OFFLINE" in err and "Going on without" in err
