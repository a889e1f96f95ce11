"""Thousands of labels stay sparse, and give what dense ones give."""

import dataclasses
import json

import numpy as np
import pytest
from scipy import sparse

import rcdh_keras as rk
from rcdh_keras.data import collection
from rcdh_keras.evaluation.scores import label_overlap
from tests import samples

pytestmark = pytest.mark.slow
RANDOM = np.random.default_rng(0)
LABELS = RANDOM.random((600, 1000)) < 2 / np.arange(3, 1003)
LABELS[3], LABELS[4] = np.arange(1000) % 7 == 0, False
CODES = RANDOM.integers(0, 256, (600, 2), np.uint8)
NAMES = [f"tag{number:03}" for number in range(1000)]


def test_scores_equal_those_from_one_bitmap(monkeypatch):
    def scores(labels):
        return rk.evaluate(CODES[:90], CODES, labels[:90], labels, 20, whole_gallery=True)

    in_groups = scores(sparse.csr_matrix(LABELS))
    monkeypatch.setattr(label_overlap, "FEW_LABELS", 1000)
    assert in_groups == scores(LABELS) and in_groups["left_out"] >= 1


def test_an_index_keeps_lists_and_filters_by_them(tmp_path):
    lists = [[NAMES[at] for at in np.flatnonzero(row)] for row in LABELS]
    for rows in (range(3), range(3, 400), range(400, 600)):  # The first has few labels.
        index = rk.open_index(tmp_path, 16)
        index.add(CODES[rows], rows, lists[rows.start : rows.stop])
        index.remove([1, 77])
        index.commit()
    index, kept = rk.open_index(tmp_path), np.delete(np.arange(600), [1, 77])
    assert [sorted(entry.labels) for entry in index.get(kept)] == [lists[row] for row in kept]
    for columns in ([0], [0, 7], [994]):
        found = index.search(CODES[:1], 600, [NAMES[at] for at in columns])[1][0]
        assert sorted(found) == [row for row in kept if LABELS[row, columns].all()]
    assert sum(file.stat().st_size for file in tmp_path.glob("*.label*")) < LABELS.size / 8 * 0.6


def test_labels_stay_an_array_that_can_be_edited():
    photos = rk.data.Collection(NAMES[:600], NAMES[:600], sparse.coo_array(LABELS), NAMES)
    assert photos.subset([4, 3]).labels_of(-1) == NAMES[::7]
    np.testing.assert_array_equal(photos.labels, LABELS.astype(np.uint8), strict=True)
    photos.labels[4, 9] = 1
    assert photos.subset([4]).labels_of(0) == ["tag009"] and photos.sparse_labels[4, 9] == 1
    assert dataclasses.replace(photos, paths=NAMES[400:]).labels[4, 9] == 1


def test_no_command_makes_them_dense(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(collection, "dense", lambda labels: pytest.fail("made dense"))
    rows = (f"{n},{'|'.join(np.array(NAMES)[row])}\n" for n, row in enumerate(LABELS))
    (tmp_path / "labels.csv").write_text("id,labels\n" + "".join(rows))
    np.save("x.npy", LABELS[:, :16] + RANDOM.normal(0, 0.1, (600, 16)))
    data = "labels.csv --vectors x.npy"
    small = (
        "--epochs 3 --learning-rate 0.1 --set hidden_units=8 --set code_units=8 "
        "--set code_steps=5 --set look_bits=0"
    )
    for command in (
        f"inspect {data}",
        f"train {data} --method label-first --out run {small}",
        f"index run {data} --out index",
        "index run --vectors ids.npz --out index",
        f"tag run {data} --out tags.csv",
    ):
        np.savez("ids.npz", ids=np.arange(600), vectors=np.load("x.npy"))
        done = samples.rcdh(*command.split())
        assert done.status == 0, done.err
    metrics = json.loads((tmp_path / "run/metrics.json").read_text())
    assert metrics["with_tags"]["without_hashing"]["ndcg"] > metrics["without_hashing"]["ndcg"]
    assert sorted(rk.open_index("index").get(["3"])[0].labels) == NAMES[::7]
