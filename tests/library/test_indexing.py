import os
import shutil
from unittest import mock

import numpy as np
import pytest

import rcdh_keras as rk
from rcdh_keras.library.indexing import importing
from rcdh_keras.library.indexing.changes import Changes
from rcdh_keras.workers import executor
from tests import samples


@pytest.fixture
def own(tmp_path, labels_file):
    return rk.data.load(shutil.copytree(labels_file.parent, tmp_path / "photos") / "labels.csv")


@pytest.mark.parametrize("address", ["{}/index", "milvus-lite:{}/index.db"])
def test_only_what_changed_is_encoded(own, encoder, tmp_path, address):
    def update(photos, **options):
        return rk.Library(rk.open_index(address.format(tmp_path), 20), encoder).add(
            photos, **options
        )

    assert update(own.subset(slice(100))) == Changes(100, 0, 0, 0, 0)
    shutil.copyfile(own.paths[5], own.paths[0])
    os.truncate(own.paths[110], 900)
    own.labels[1] = 1 - own.labels[1]
    with pytest.warns(UserWarning, match="110.jpg: the file is damaged"):
        assert update(own) == Changes(encoded=20, unchanged=98, relabelled=1, skipped=1, removed=0)
    assert update(own.subset(slice(50)), prune=True) == Changes(0, 50, 0, 0, 69)
    entries = rk.open_index(address.format(tmp_path)).get(own.ids[:50])
    np.testing.assert_array_equal(
        [entry.code for entry in entries], encoder.encode(own.subset(slice(50))).code
    )
    assert entries[1].labels == own.labels_of(1)


def test_an_interrupted_run_goes_on(own, encoder, tmp_path):
    def two_tasks(photos, kept):
        if own.paths[64] in photos.paths:
            raise KeyboardInterrupt
        return

    with (
        mock.patch.object(executor.BatchSizer, "learn"),
        mock.patch.object(encoder.runtime, "batches", two_tasks),
        pytest.raises(KeyboardInterrupt),
    ):
        rk.Library(rk.open_index(tmp_path / "index", 20), encoder).add(own)
    index = rk.open_index(tmp_path / "index")
    assert (
        rk.Library(index, encoder).add(own) == Changes(56, 64, 0, 0, 0)
        and index.browse(0, 200) == own.ids
    )


def test_a_moved_folder_is_followed_and_a_second_folder_gets_its_own_ids(own, encoder, tmp_path):
    index = rk.open_index(tmp_path / "index", 20)
    rk.Library(index, encoder).add(own)
    moved = rk.data.load((tmp_path / "photos").rename(tmp_path / "moved") / "labels.csv")
    changes = rk.Library(index, encoder).add(moved)
    assert changes == Changes(moved=120)
    (tmp_path / "other").mkdir()
    shutil.copyfile(moved.paths[9], tmp_path / "other/000.jpg")
    rk.Library(index, encoder).add(rk.data.load(tmp_path / "other"))
    files = [entry.file.path for entry in index.get(["000.jpg", "other/000.jpg"])]
    assert files == [moved.paths[0], str(tmp_path / "other/000.jpg")]


def test_another_encoder_is_refused(photos, labels_file, encoder, tmp_path):
    rk.Library(rk.open_index(tmp_path / "index", 20), encoder).add(photos)
    samples.trained_model(photos, epochs=1).save(other := tmp_path / "other.keras")
    for command in (
        ["index", other, labels_file, "--out", tmp_path / "index"],
        ["search", tmp_path / "index", photos.paths[0], "--encoder", other],
    ):
        outcome = samples.rcdh(*command)
        assert outcome.status == 2 and "build a new index" in outcome.err


def test_a_large_run_ends_with_one_segment(photos, encoder, tmp_path, monkeypatch):
    monkeypatch.setattr(importing, "_MOST_A_PART", 64)
    rk.Library(index := rk.open_index(tmp_path, 20), encoder).add(photos.subset(slice(70)))
    assert len(list(tmp_path.glob("*.codes.npy"))) == 1 and index.browse(0, 99) == photos.ids[:70]
