"""Untagged photos, missing tags, honest scores, and the audit."""

import csv
import json

import keras
import numpy as np
import pytest

import rcdh_keras as rk
from rcdh_keras.data.labelling.labels import Sparse
from rcdh_keras.methods.parts.completeness import estimate
from tests import samples
from tests.data.readers.writers import WRITERS, put
from tests.samples import rcdh

X, Y = samples.feature_set(1500)
QUICK = "--set hidden_units=32 --set code_units=16 --set code_steps=100 --learning-rate 0.01"


def thinned(share, seed=5):
    return Y * (np.random.default_rng(seed).random(Y.shape) < share)


def data(folder, tags):
    """The arguments that name a label file and its vectors."""
    lines = (
        f"{row}.jpg,{'|'.join(f'l{n}' for n in np.flatnonzero(own))}"
        for row, own in enumerate(tags)
    )
    np.save(folder / "x.npy", X[: len(tags)])
    return put(folder / "t.csv", "\n".join(["image,labels", *lines])), "--vectors", folder / "x.npy"


@pytest.mark.parametrize(
    ("format", "unknown"),
    [
        *((name, True) for name in ("lists.csv", "sidecars")),
        *((name, False) for name in ("flags.tsv", "coco.json", "yolo", "voc", "presence.csv")),
    ],
)
def test_only_a_source_that_states_absence_gives_negatives(format, unknown, tmp_path):
    source = WRITERS[format](tmp_path, {"a": ["fern"], "b": [], "c": ["moss", "fern"]})
    photos = rk.data.load(source)
    assert photos.known().sum() == 3 - unknown
    assert (
        f"1 of 3 photos. {'Their labels count as unknown' if unknown else 'They count as'}"
        in photos.reading
    )
    assert rk.data.load(source, untagged="negative").known().all()
    assert rk.data.load(source, untagged="unknown").known().sum() == 2


def test_a_blank_row_of_flags_is_unknown_and_one_of_zeros_is_not(tmp_path):
    file = put(tmp_path / "t.csv", "image,ant,bee\na.jpg,x,\nb.jpg,,\nc.jpg,0,0\nd.jpg,,x")
    assert rk.data.load(file).unknown == {"b.jpg"}


@pytest.mark.filterwarnings("ignore:Left out")
@pytest.mark.slow
def test_unknown_photos_stay_out_of_the_loss_but_not_of_predict(tmp_path):
    file, _, vectors = data(tmp_path, Y[:90])
    photos = rk.data.load(file, vectors=vectors)
    tagged = photos.subset(photos.labelled())
    assert sum(len(x) for x, _ in photos.to_dataset(training=True)) == len(tagged) < 90
    losses = []
    for part in (photos, tagged):
        keras.utils.set_random_seed(0)
        model = rk.HashingModel(None, 8, 6, hidden_units=8)
        model.compile("adam")
        batches = part.to_dataset()
        losses.append(model.fit(batches, validation_data=batches, verbose=0).history)
        assert len(model.predict(batches, verbose=0)) == len(part)
    assert losses[0] == losses[1]


@pytest.mark.parametrize("shares", [[0.4] * 6, [0.7] * 6, [0.3, 0.3, 0.6, 0.6, 0.9, 0.9]])
def test_the_estimate_is_near_each_labels_share(shares):
    found = estimate(X.__getitem__, Sparse(thinned(np.array(shares))))
    assert found.overall == pytest.approx(np.mean(shares), abs=0.04)
    assert found.by_label == pytest.approx(shares, abs=0.08)


@pytest.mark.parametrize("noise", [0, 3, 8, 1000])
@pytest.mark.parametrize("count", [150, 1500])
def test_complete_labels_that_are_hard_to_learn_count_as_complete(noise, count):
    x = X + noise * np.random.default_rng(1).standard_normal(X.shape).astype("f")
    assert estimate(x.__getitem__, Sparse(Y[:count])).overall == 1


@pytest.mark.parametrize("one_tag", [False, True])
@pytest.mark.slow
def test_fit_corrects_for_missing_tags_unless_a_setting_says_otherwise(one_tag, tmp_path):
    keys = Y * np.random.default_rng(5).random(Y.shape)
    tags = Y * (keys == keys.max(axis=1, keepdims=True)) if one_tag else thinned(0.35)
    rows, recalls = tags.any(axis=1) | (not one_tag), []
    for settings in ({"completeness": 1}, {"completeness": 0.5} if one_tag else {}):
        keras.utils.set_random_seed(0)
        model = rk.HashingModel(
            None, 8, 6, "label-first", hidden_units=32, code_steps=1, **settings
        )
        model.compile(keras.optimizers.Adam(0.01))
        model.fit(X[rows], tags[rows], 64, 12, verbose=0)
        scores = model.encode(X[Y.any(axis=1)])["label_scores"]
        recalls.append((scores[Y[Y.any(axis=1)] > 0] > 0.5).mean())
    assert recalls[0] < 0.5 and recalls[1] > 0.8
    model.save(tmp_path / "m.keras")
    again = keras.saving.load_model(tmp_path / "m.keras")
    assert again.scheme.completeness == model.scheme.completeness and again.tag_completeness < 0.7


@pytest.mark.slow
def test_a_run_says_what_it_assumed_and_its_index_follows(tmp_path):
    source, run = data(tmp_path, tags := thinned(0.5)), tmp_path / "run"
    done = rcdh(
        "train", *source, "--method", "label-first", "--out", run, "--epochs", 8, *QUICK.split()
    )
    assert f"Without tags: {(~tags.any(axis=1)).sum()} of 1,500" in done.out
    assert "Training corrects for that" in done.err and "the scores are too low" in done.out
    metrics = json.loads((run / "metrics.json").read_text())
    photos = json.loads((run / "run.json").read_text())["photos"]
    assert photos["train"] + photos["validation"] + photos["queries"] == len(tags)
    tagged = photos["train"] - (~tags.any(axis=1)).sum()
    assert metrics["words_searched"] == {"queries": photos["queries"]}
    assert metrics["trained_on"] == {"queries": 0, "gallery": tagged}
    assert metrics["with_tags"]["word_precision"] == metrics["word_precision"] < 1
    assert all(
        metrics["random"][name] < metrics[name] for name in ("ndcg", "word_precision", "tag_f1")
    )
    seen = rcdh("evaluate", run, "--queries", run / "split/train.csv", "--vectors", source[2]).out
    assert f"{tagged} queries were trained on" in seen and "micro-F1" not in seen

    assert rcdh("export", run, "--to", tmp_path / "x").status == 0
    for flags, use in (((), "some"), (("--tags", "all"), "all")):
        assert rcdh("index", tmp_path / "x", *source, "--out", tmp_path / "i", *flags).status == 0
        assert rk.open_index(tmp_path / "i").get(["0.jpg"])[0].prediction.tags == use


@pytest.mark.slow
def test_other_methods_warn_and_the_audit_finds_planted_tags(tmp_path):
    tags, planted = thinned(0.6), set()
    for row in range(0, 400, 20):
        tags[row, label := Y[row].argmin()] = 1
        planted.add((f"{row}.jpg", f"l{label}"))
    source, run = data(tmp_path, tags), tmp_path / "run"
    assert (
        "--method label-first"
        in rcdh("train", *source, "--method", "cca-itq", "--bits", 4, "--out", run).err
    )
    before = source[0].read_bytes()
    assert "not written by `rcdh audit`" in rcdh("audit", run, "--out", source[0]).err
    for _ in range(2):
        assert "no label was changed" in rcdh("audit", run, "--out", tmp_path / "d.csv").out
    doubts = list(csv.DictReader((tmp_path / "d.csv").read_text().splitlines()))
    wrong = [(one["id"], one["label"]) for one in doubts if one["doubt"] == "wrong"]
    assert len(wrong) >= 8 and planted >= set(wrong[:8])
    missing = [
        Y[int(one["id"][:-4]), int(one["label"][1])] for one in doubts if one["doubt"] == "missing"
    ]
    assert len(missing) > 100 and np.mean(missing) > 0.95 and source[0].read_bytes() == before
    assert (run / "report.html").read_text().count("probably wrong") == 1


def test_the_same_labels_on_every_photo_get_a_warning(tmp_path):
    source = data(tmp_path, np.ones((60, 2)))
    done = rcdh("train", *source, "--method", "lsh", "--out", tmp_path / "run")
    assert "nothing to learn" in done.err and "A random order scores as well" in done.out


@pytest.mark.slow
def test_a_plain_folder_is_searched_for_look_alikes(plain_folder, backbone_file, tmp_path):
    train = "train", plain_folder, "--backbone", backbone_file, "--bits", 8, "--out", tmp_path / "r"
    assert "--method pca-itq" in rcdh(*train).err
    assert rcdh(*train, "--method", "pca-itq").status == 0
    assert "without labels" in rcdh("audit", tmp_path / "r").err
    assert rcdh("export", tmp_path / "r", "--to", tmp_path / "x").status == 0
    assert rcdh("index", tmp_path / "x", plain_folder, "--out", tmp_path / "i").status == 0
    found = rcdh("search", tmp_path / "i", plain_folder / "007.jpg", "--look", 1).out
    assert found.startswith("0\t007.jpg")
