import json
import shutil

import pytest

import rcdh_keras as rk
from rcdh_keras.library.indexing.changes import Changes
from rcdh_keras.models import features
from tests.samples import rcdh


def test_a_run_is_scored_on_its_own_split_from_the_cache(label_run, monkeypatch):
    monkeypatch.setattr(features, "extractor", lambda *_: pytest.fail("not cached"))
    metrics = json.loads((label_run / "metrics.json").read_text())
    for flags, expected in ([], metrics), (["--tags", "all"], metrics["with_tags"]):
        scores = json.loads(rcdh("evaluate", label_run, "--json", *flags).out)
        assert (scores["ndcg"], scores["queries"]) == (expected["ndcg"], 20)
    own = rcdh("evaluate", label_run, "--json", "--queries", label_run / "split/gallery.csv")
    assert json.loads(own.out)["queries"] == 100
    assert "not to the run's own" in rcdh("evaluate", label_run, "--top-labels", 2).err


def test_a_runs_split_keeps_the_photos_ids(label_run, label_encoder, photos, tmp_path):
    index, gallery = rk.open_index(tmp_path, 20), rk.data.load(label_run / "split/gallery.csv")
    rk.Library(index, label_encoder).add(photos)
    assert rk.Library(index, label_encoder).add(gallery) == Changes(0, 100, 0, 0, 0)


def test_the_cache_is_shown_and_cleared(trained, photos, tmp_path, monkeypatch):
    monkeypatch.setenv("RCDH_CACHE", str(tmp_path))
    features.FeatureCache(trained).features(photos)
    for name in ("features/mine", f"tfds/voc-{'0' * 16}"):
        (tmp_path / name).mkdir(parents=True)
        shutil.copy(photos.paths[0], tmp_path / name)
    shown = rcdh("cache").out
    assert "kB  features" in shown and "at 32 pixels" in shown and "mine" not in shown
    cleared = rcdh("cache", "--clear").out
    assert cleared.startswith("Freed 13.") and "features" not in cleared and "voc-" in cleared
    assert rcdh("cache", "--clear-tfds").out.endswith("holds 0 bytes.\n")
    assert [file.parent.name for file in tmp_path.rglob("*.*")] == ["mine"]
