import json

import numpy as np
import pytest

from rcdh_keras.cli.training import TrainFlags
from tests import samples
from tests.samples import rcdh


def test_from_labels_to_search(labels_file, backbone_file, photos, tmp_path):
    run, export, index = tmp_path / "run", tmp_path / "savedmodels/colours", tmp_path / "index"
    flags = (
        f"--backbone {backbone_file} --bits 24 --queries 20 --epochs 8 --batch-size 20 --set "
        "hidden_units=32"
    )
    ending = rcdh("train", labels_file, "--out", run, *flags.split()).out.split("\n\n")[-1]
    metrics = json.loads((run / "metrics.json").read_text())
    scores = f"is {metrics['ndcg']:.4f}. A random order gives {metrics['random']['ndcg']:.4f}"
    assert scores in ending and f"Next: rcdh export {run}" in ending and ending.count("\n") == 4
    assert {"model.keras", "run.json", "split", "metrics.json", "logs", "report.html"} == {
        f.name for f in run.glob("[!.]*")
    }
    done = rcdh("export", run, "--to", export)
    assert done.out == f"{export / '1'}\n" and f"Next: rcdh index {export / '1'}" in done.err
    assert "24-bit codes from photos" in done.err and "models.config" in done.err

    split = ["--queries", run / "split/queries.csv", "--gallery", run / "split/gallery.csv"]
    scores = json.loads(rcdh("evaluate", export, *split, "--json").out)
    assert scores["ndcg"] == pytest.approx(json.loads((run / "metrics.json").read_text())["ndcg"])
    assert scores["ndcg"] > 0.9

    assert rcdh("encode", run, labels_file.parent, "--out", tmp_path / "codes.npz").status == 0
    codes = np.load(tmp_path / "codes.npz")
    assert codes["ids"].tolist() == photos.ids and codes["code"].shape == codes[
        "query_code"
    ].shape == (120, 3)

    assert "120 encoded" in rcdh("index", export, labels_file, "--out", index).out
    assert "0 encoded, 120 unchanged" in rcdh("index", run, labels_file, "--out", index).out
    distances = np.bitwise_count(codes["code"] ^ codes["query_code"][7]).sum(1)
    found = json.loads(rcdh("search", index, photos.paths[7], "-k", 500, "--json").out)
    looks = np.bitwise_count(codes["look_code"] ^ codes["look_code"][7]).sum(1)
    assert [hit["id"] for hit in found] == codes["ids"][np.lexsort((looks, distances))].tolist()
    red = distances[photos.labels[:, 2] == 1]
    near = rcdh("search", index, photos.paths[7], "--radius", red.min(), "--label", "red").out
    assert len(near.splitlines()) == (red == red.min()).sum() < len(red)
    assert len(rcdh("search", index, photos.paths[7], "--rerank").out.splitlines()) == 10


def test_inspect(tmp_path):
    file = samples.write_photos(tmp_path, 3)
    file.write_text("image,labels\n000.jpg,cat|Cat\n001.jpg,\ngone.jpg,cat\n")
    summary = json.loads(rcdh("inspect", file, "--json").out)
    assert (summary["images"], summary["labels"], summary["unlabelled"]) == (
        3,
        {"Cat": 1, "cat": 2},
        1,
    )
    assert summary["problems"] == [{"path": str(tmp_path / "gone.jpg"), "cause": "no such file"}]
    assert "different labels: Cat, cat" in rcdh("inspect", file).out
    assert rcdh("inspect", file, "--strict").status == 2


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("inspect {tmp}/nothing.csv", "nothing.csv does not exist"),
        ("inspect {tmp}", "holds no photos"),
        ("inspect {labels} --format excel", "xlsx"),
        ("inspect {labels} --images {tmp}/nothing", "--images"),
        ("train {labels} --out {tmp}/run --bits 2000", "bits=2000"),
        ("train {labels} --out {tmp}/run --method best", "listwise"),
        ("train {labels} --out {tmp}/run --queries 500", "500 of 120"),
        ("train {labels} --out {tmp}/run --fine-tune-epochs 2", "needs --fine-tune"),
        ("train {labels} --out {tmp}/run --set depth=3", "not a setting"),
        ("train {folder} --out {tmp}/run", "No photo has a label"),
        ("export {tmp} --to {tmp}/out", "not a run folder"),
        ("encode {tmp}/nothing {labels} --out {tmp}/codes.npz", "does not exist"),
        ("encode {export} {labels} --images {tmp} --out {tmp}/codes.npz", "--images"),
        ("encode ftp://127.0.0.1/model {labels} --out {tmp}/codes.npz", "grpc://HOST"),
        ("evaluate {export} --queries {folder} --gallery {labels}", "scores need labels"),
        ("search {tmp} {labels}", "not an index"),
        ("search {tmp}/nothing {labels} --encoder {export}", "not an index"),
        ("remove {tmp} a.jpg", "not an index"),
        ("export {tmp} --to {tmp}/out --calibrate {folder}", "is for --int8"),
        ("demo --out {folder}", "holds other files"),
    ],
)
def test_a_mistake_gets_one_line(command, message, labels_file, plain_folder, exported, tmp_path):
    outcome = rcdh(
        *command.format(
            tmp=tmp_path, labels=labels_file, folder=plain_folder, export=exported
        ).split()
    )
    assert (
        (outcome.status, outcome.out) == (2, "")
        and message in outcome.err
        and outcome.err.count("\n") == 1
    )


def test_the_papers_preset_and_flags_over_it():
    settings = TrainFlags(preset="paper", fine_tune_epochs=3, gamma=8).settings()
    assert (settings.image_size, settings.fine_tune_batch_size, settings.fine_tune_rate) == (
        224,
        48,
        1e-4,
    )
    assert (settings.fine_tune_blocks, settings.fine_tune_epochs, settings.resolved.gamma) == (
        None,
        3,
        8,
    )
    assert settings.resolved.list_size == 10_000


@pytest.mark.parametrize("arguments", ["--help", "train -h", "inspect {}"])
def test_help_and_inspect_do_not_import_tensorflow(arguments, labels_file):
    imported = samples.python(
        "-X", "importtime", "-m", "rcdh_keras", *arguments.format(labels_file).split()
    ).stderr
    assert " rcdh_keras.cli.main" in imported and " tensorflow\n" not in imported
