import json
import sys

import numpy as np
import pytest
from PIL import Image

from rcdh_keras.experiments import baselines, plots
from rcdh_keras.experiments.benchmark import plan
from rcdh_keras.experiments.cells import LENGTHS, Cell, finished
from rcdh_keras.experiments.tables import tables_of
from rcdh_keras.outputs import Outputs
from rcdh_keras.training.settings import TrainSettings
from tests import samples

pytestmark = pytest.mark.slow


@pytest.fixture
def benchmark(labels_file, backbone_file, tmp_path):
    command = ["benchmark", labels_file, "--backbone", backbone_file, "--out", tmp_path]
    return lambda flags: samples.rcdh(*command, *flags.split())


def write_scores(out, row, bits, seed=0, **scores):
    (folder := Cell(row, bits, seed).folder(out)).mkdir(parents=True)
    usual = {"ndcg": 0.5, "acg": 3.0, "jaccard": 0.4, "coverage": 0.9}
    (folder / "metrics.json").write_text(json.dumps(usual | scores))


def test_it_makes_tables_and_goes_on_where_it_stopped(benchmark, tmp_path):
    row = "listwise:relevance=jaccard,hidden_units=8"
    assert benchmark(f"--bits 8 --epochs 1 --method {row}").status == 0
    assert "Epoch" not in benchmark(f"--bits 8 --epochs 1 --method {row}").err
    table = benchmark("--bits 8 --method lsh --seeds 2").out
    scores = [json.loads(file.read_text())["ndcg"] for file in tmp_path.glob("lsh/*/metrics.json")]
    assert f"| `lsh` | {np.mean(scores):.3f} ± {np.std(scores, ddof=1):.3f} |" in table
    assert f"`{row}`" in (tmp_path / "tables.md").read_text()


def test_conventional_baselines_get_rows_sources_and_pictures(benchmark, tmp_path):
    done = benchmark("--bits 8 --bits 16 --method SDH --method cgh:neighbours=5 --method pca-itq")
    assert done.status == 0 and "- `cgh`: memory" in done.out and "`fh`" not in done.out
    runs = finished(tmp_path)
    assert len(runs) == 6 and all(scores["ndcg"] > 0.8 for scores in runs.values())
    assert len({tuple(one["query"] for one in run["examples"]) for run in runs.values()}) == 1
    for name in ("lengths.png", "results-8-bits.jpg", "results-16-bits.jpg"):
        assert f"]({name})" in (tmp_path / "tables.md").read_text()
        assert np.std(Image.open(tmp_path / name)) > 10
    assert benchmark("--bits 8 --method SDH").status == 0
    assert "other photos or settings" in benchmark("--bits 8 --method SDH --queries 30").err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--method lsh --method ksh:gamma=2", "not a setting of ksh"),
        ("--method ksh:anchors=0", "anchors=0"),
        ("--method ksh --fine-tune", "ksh takes fixed features"),
        ("--method kshh", "splh, ksh"),
        ("--protocol coco", "draws 5,000 queries"),
        ("--protocol voc", "nuswide-21"),
    ],
)
def test_a_mistake_shows_before_the_first_run(benchmark, tmp_path, flags, message, monkeypatch):
    monkeypatch.setattr("rcdh_keras.cli.startup.prepare_for_fine_tuning", lambda: None)
    assert message in benchmark(flags).err and not list(tmp_path.iterdir())


def test_train_points_to_the_benchmark(labels_file, tmp_path):
    done = samples.rcdh("train", labels_file, "--out", tmp_path, "--method", "ksh")
    assert "rcdh benchmark --method ksh" in done.err


def test_without_lightgbm_only_fh_is_left_out(benchmark, monkeypatch):
    monkeypatch.setitem(sys.modules, "lightgbm", None)
    with pytest.warns(UserWarning, match="Left out fh"):
        rows = {cell.row for cell in plan(["baselines"], [], [], 1)}
    assert set(baselines.NAMES) - rows == {"fh"} and ".[baselines]" in benchmark("--method fh").err


def test_every_table_has_valid_settings():
    settings = [cell.settings(TrainSettings()).resolved for cell in plan(list(LENGTHS), [], [], 1)]
    assert {getattr(one, "clustering_weight", 0) for one in settings} == {0, 0.2, 2, 20, 200}
    standard = plan(["standard"], [], [], 1)
    assert {cell.settings(TrainSettings()).resolved.stages for cell in standard} == {4}


def test_published_figures_stand_only_beside_the_method_as_published(tmp_path):
    write_scores(tmp_path, "c-rcdh", 64, with_tags={"ndcg": 0.8})
    write_scores(tmp_path, "c-rcdh:gamma=8", 64, ndcg=0.25)
    write_scores(tmp_path, "hyp2:stages=4", 48, standard_map_1000=0.875)
    paper = tables_of(tmp_path, "mirflickr")
    assert "| `c-rcdh` | 0.500 (0.528) | 3.000 (3.320) |" in paper
    assert "| 0.250 | 3.000 |" in paper and "| `c-rcdh` | 0.800 |" in paper
    assert "| `hyp2:stages=4` | 0.875 (0.901) |" in tables_of(tmp_path, "mirflickr-standard")
    assert "(0." not in tables_of(tmp_path)


def test_the_sweep_plots_each_weight_through_the_default(tmp_path):
    write_scores(tmp_path, "c-rcdh", 64)
    write_scores(tmp_path, "c-rcdh:clustering_weight=200", 64, ndcg=0.1)
    write_scores(tmp_path, "c-rcdh:clustering_weight=200", 64, seed=1, ndcg=0.3)
    write_scores(tmp_path, "c-rcdh:clustering_weight=2,gamma=8", 64)
    curves = [axes.lines[0].get_xydata().tolist() for axes in plots._sweep(finished(tmp_path)).axes]
    assert curves[:3] == [[[20, 0.5]], [[20, 0.5], [200, 0.2]], [[50, 0.5]]]
    assert list(plots.draw_plots(tmp_path, Outputs("benchmark"))) == ["sweep.png"]
