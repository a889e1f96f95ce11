import json
import re
import shutil
import signal
import subprocess
import sys
from unittest import mock

import keras
import numpy as np
import pytest

import rcdh_keras as rk
from rcdh_keras.training import validation
from rcdh_keras.training.checkpoint import RunCheckpoint
from rcdh_keras.training.run import train
from rcdh_keras.training.run_folder import RunFolder
from rcdh_keras.training.settings import TrainSettings
from rcdh_keras.training.split import Split
from tests import samples

# Sends itself a signal in the middle of the given epoch, as a scheduler or a user would.
INTERRUPTED = """
import os, signal, sys
from rcdh_keras.cli.main import main
from rcdh_keras.training.checkpoint import RunCheckpoint
signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
epoch, number = int(sys.argv.pop(1)), int(sys.argv.pop(1))
def on_train_batch_begin(self, batch, logs=None):
    if (len(self.history) + 1, batch) == (epoch, 1):
        os.kill(os.getpid(), number)
RunCheckpoint.on_train_batch_begin = on_train_batch_begin
main()
"""


@pytest.fixture
def quick(labels_file, backbone_file):
    flags = f"--backbone {backbone_file} --bits 16 --batch-size 25 --set hidden_units=16"
    return ["train", labels_file, *flags.split()]


def outcome(folder):
    model = keras.saving.load_model(folder / "model.keras")
    metrics = json.loads((folder / "metrics.json").read_text())
    for entry in metrics["history"]:
        del entry["seconds"]
    return (
        metrics,
        model.get_weights(),
        [variable.numpy() for variable in model.optimizer.variables],
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", ["--memory-size 30", "--method label-first --set code_steps=12"])
def test_a_killed_and_an_interrupted_run_end_where_an_unbroken_one_does(quick, method, tmp_path):
    flags = f"--epochs 3 {method} --validation 20 --fine-tune --fine-tune-epochs 3"
    command = [*quick, *flags.split(), "--resume", "--out"]
    # In processes of their own, like the others, since settings of TensorFlow's change rounding.
    samples.python("-c", INTERRUPTED, 0, 0, *command, tmp_path / "whole")

    def run_until(epoch, signal):
        arguments = [
            sys.executable,
            "-c",
            INTERRUPTED,
            epoch,
            int(signal),
            *command,
            tmp_path / "broken",
        ]
        return subprocess.run(
            list(map(str, arguments)), capture_output=True, text=True, timeout=300
        )

    assert run_until(3, signal.SIGKILL).returncode == -signal.SIGKILL
    interrupted = run_until(5, signal.SIGINT)
    assert interrupted.returncode == 130 and "Traceback" not in interrupted.stderr
    assert "Epoch 2" not in interrupted.stderr and "--resume" in interrupted.stderr
    assert rk.open_encoder(tmp_path / "broken").bits == 16
    assert re.findall(r"Epoch (\d)", run_until(0, 0).stderr) == ["5", "6"]
    np.testing.assert_equal(outcome(tmp_path / "broken"), outcome(tmp_path / "whole"))


@pytest.mark.slow
def test_the_best_epoch_is_kept_and_training_stops_early(quick, tmp_path, monkeypatch):
    scores, biases = iter([0.1, 0.5, 0.2, 0.3, 0.9]), []

    def scripted(self, epoch, logs):
        logs["val_ndcg@100"] = next(scores)
        biases.append(self.model.heads[0].bias.numpy())

    monkeypatch.setattr(rk.RetrievalCallback, "on_epoch_end", scripted)
    assert samples.rcdh(*quick, "--validation", 20, "--patience", 2, "--out", tmp_path).status == 0
    assert (
        json.loads((tmp_path / "metrics.json").read_text())["best_epoch"] == 2 and len(biases) == 4
    )
    np.testing.assert_array_equal(
        keras.saving.load_model(tmp_path / "model.keras").heads[0].bias, biases[1]
    )


def test_label_first_keeps_the_last_epoch_that_is_about_as_good(quick, tmp_path, monkeypatch):
    scores = iter([0.5, 0.494, 0.488])
    monkeypatch.setattr(
        rk.RetrievalCallback,
        "on_epoch_end",
        lambda self, epoch, logs: logs.update({"val_ndcg@100": next(scores)}),
    )
    flags = "--method label-first --epochs 3 --set code_steps=3 --validation 20 --queries 0"
    assert samples.rcdh(*quick, *flags.split(), "--out", tmp_path).status == 0
    assert json.loads((tmp_path / "metrics.json").read_text())["best_epoch"] == 2


def test_a_run_is_never_overwritten_unasked(quick, tmp_path):
    command = [*quick, "--method", "pca-itq", "--out", tmp_path / "run"]
    assert samples.rcdh(*command).status == 0
    model = (tmp_path / "run/model.keras").read_bytes()
    for flags, message in [
        ([], "--overwrite"),
        (["--resume", "--bits", 8], "bits was 16"),
        (["--resume", "--queries", 5], "other photos"),
        (["--overwrite", "--backbone", "nothing"], "no backbone"),
        (["--overwrite", "--out", tmp_path], "not a run"),
    ]:
        refused = samples.rcdh(*command, *flags)
        assert refused.status == 2 and message in refused.err
    with RunFolder(tmp_path / "run").locked():
        assert "Another process" in samples.rcdh(*command, "--overwrite").err
    assert (tmp_path / "run/model.keras").read_bytes() == model
    assert samples.rcdh(*command, "--overwrite", "--bits", 8).status == 0


def test_a_loss_that_turns_nan_stops_the_run(quick, tmp_path):
    refused = samples.rcdh(*quick, "--learning-rate", "1e30", "--out", tmp_path)
    assert refused.status == 2 and "NaN" in refused.err and "--learning-rate" in refused.err


@pytest.mark.slow
def test_bad_photos_are_named_once_or_refused_at_the_start(quick, labels_file, tmp_path):
    quick[1] = shutil.copytree(labels_file.parent, tmp_path / "photos") / "labels.csv"
    (tmp_path / "photos/007.jpg").write_bytes(b"")
    refused = samples.rcdh(*quick, "--strict", "--out", tmp_path / "run")
    assert refused.status == 2 and "007.jpg" in refused.err and not (tmp_path / "run").exists()
    done = samples.rcdh(
        *quick, "--epochs", 2, "--mixed-precision", "bfloat16", "--out", tmp_path / "run"
    )
    assert done.status == 0 and done.err.count("007.jpg") == 1


def test_the_report_keeps_names_as_text(photos, backbone_file, tmp_path):
    ids, names = (
        [f"<i>{id}" for id in photos.ids],
        [f"<script>{name}" for name in photos.label_names],
    )
    split = Split.of(rk.data.Collection(ids, photos.paths, photos.labels, names))
    train(split, tmp_path, TrainSettings("lsh", backbone=str(backbone_file)))
    page = (tmp_path / "report.html").read_text()
    assert (
        "&lt;script&gt;red" in page
        and "&lt;i&gt;" in page
        and not re.search('<script|<i>|src="(?!data:)', page)
    )


def test_queries_are_kept_out_of_training(photos):
    with pytest.warns(UserWarning, match="Left 10 queries out"):
        split = Split.of(photos, photos.subset(slice(10)), validation=5)
    assert sorted(split.train.ids + split.validation.ids) == split.gallery.ids == photos.ids[10:]


@pytest.mark.parametrize(
    ("frozen", "tuned", "kept"),
    [
        ([0.6, 0.59, 0.585], [], 3),
        ([0.6, 0.59, 0.57], [], 2),
        ([0.6], [0.595, 0.59], 1),
        ([0.6], [0.63, 0.62], 3),
        ([0.6], [0.61, 0.595], 2),
    ],
)
def test_an_early_epoch_wins_only_by_more_than_the_noise(frozen, tuned, kept, trained, tmp_path):
    checkpoint = RunCheckpoint(tmp_path / "checkpoint.npz", resume=False, writes=False)
    for phase, scores in enumerate([frozen, tuned]):
        checkpoint.begin_phase(trained, phase, patience=9)
        for score in scores:
            checkpoint.on_epoch_begin(0)
            checkpoint.on_epoch_end(0, {"loss": 1, "val_ndcg@100": score, "val_ndcg_error": 0.01})
    assert checkpoint.best_epoch == kept


def test_validation_photos_find_neither_training_photos_nor_themselves(photos, trained):
    split, logs = Split.of(photos, validation=40), {}
    watcher = validation.watcher(split, None, searches_training_photos=False)
    watcher.set_model(trained)
    watcher.on_train_begin()
    with mock.patch.object(validation, "rank", wraps=validation.rank) as rank:
        watcher.on_epoch_end(0, logs)
    sides = [[side.photos.ids for side in call[0][:2]] for call in rank.call_args_list]
    assert all(sorted(asked + found) == split.validation.ids for asked, found in sides)
    assert sorted(id for asked, _ in sides for id in asked) == split.validation.ids
    assert 0 < logs["val_ndcg_error"] < 0.1 < logs["val_ndcg@100"]


def test_a_checkpoint_with_moments_for_frozen_weights_resumes(tmp_path):
    def begun(with_more):
        model = rk.HashingModel(samples.tiny_backbone(), 8, 3, hidden_units=8)
        model.build((None, samples.SIZE, samples.SIZE, 3))
        model.backbone.weights[0].trainable = with_more
        model.compile("adam")
        checkpoint = RunCheckpoint(tmp_path / "checkpoint.npz", resume=True, writes=True)
        return model, checkpoint, checkpoint.begin_phase(model, 0, patience=5)

    earlier, checkpoint, _ = begun(True)
    earlier.optimizer.iterations.assign(7)
    checkpoint.on_epoch_begin(0)
    checkpoint.on_epoch_end(0, {"loss": 1})
    with pytest.warns(UserWarning, match="moments start anew"):
        model, _, next_epoch = begun(False)
    assert (next_epoch, model.optimizer.iterations.numpy()) == (1, 7)
    np.testing.assert_equal(model.heads[0].get_weights(), earlier.heads[0].get_weights())
