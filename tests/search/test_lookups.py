"""Finding entries by id, file and label, and the scan in NumPy."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rcdh_keras as rk
from rcdh_keras.search.entry import PhotoFile
from rcdh_keras.search.in_folder import columns, index_folder
from rcdh_keras.search.scans import plain_scan


def fill(index, count):
    ids = [f"é{number}.jpg" for number in range(count)]
    files = [PhotoFile(f"/my photos/{id}", f"{at}:1") for at, id in enumerate(ids)]
    labels = [["all", f"n{at % 3}"] for at in range(count)]
    index.add(np.zeros((count, 1), np.uint8), ids, labels, files)
    index.commit()


def test_by_file_and_label_counts(address):
    fill(index := rk.open_index(address, 8), 1500)
    index.remove(["é3.jpg"])
    asked = [("/my photos/é1.jpg", "9:9"), ("/new/é2.jpg", "2:1"), ("/my photos/é3.jpg", "3:1")]
    found = index.with_files(PhotoFile(*file) for file in [*asked, ("/new/é4.jpg", "4:2")])
    assert sorted(entry.id for entry in found) == ["é1.jpg", "é2.jpg"]
    assert index.label_counts() == {"all": 1499, "n0": 499, "n1": 500, "n2": 500}
    assert index.label_counts(["n1"]) == {"all": 500, "n0": 0, "n1": 500, "n2": 0}


def test_counts_of_many_labels():
    index = rk.HammingIndex(8)
    index.add(np.zeros((300, 1), np.uint8), range(300), [["all", f"n{at}"] for at in range(300)])
    assert index.label_counts()["all"] == 300
    index.remove([5])
    assert [name for name, count in index.label_counts(["n7"]).items() if count] == ["all", "n7"]
    assert index.label_counts()["n5"] == 0


@pytest.mark.parametrize("tables", ["stored", "missing"])
def test_a_change_reads_no_whole_column(tmp_path, monkeypatch, tables):
    with monkeypatch.context() as patch:
        if tables == "missing":  # As in version 1; the next write adds them.
            patch.setattr(index_folder, "_TABLES", {})
        fill(rk.open_index(tmp_path, 8), 3000)
    rk.open_index(tmp_path).commit()
    monkeypatch.setattr(columns, "_READ_WHOLE_BYTES", 0)
    monkeypatch.setattr(columns.StoredColumn, "whole", None)
    index = rk.open_index(tmp_path)
    index.add([[1], [2]], ["é7.jpg", "new"])
    index.commit()
    assert len(index.with_files([PhotoFile("/my photos/é9.jpg", "")])) == 1
    before = json.loads((tmp_path / "index.json").read_text())["segments"]
    index.commit()
    assert json.loads((tmp_path / "index.json").read_text())["segments"] == before
    monkeypatch.undo()
    assert len(reopened := rk.open_index(tmp_path)) == 3001
    assert reopened.get(["é7.jpg"])[0].code == 1


def test_ids_that_share_a_hash(monkeypatch):
    monkeypatch.setattr(columns, "of_ids", lambda ids: np.full(len(ids), 2**64 - 1, np.uint64))
    index = rk.HammingIndex(8)
    index.add([[1], [2], [3]], ["a", "b", "a"])
    assert [entry and entry.code[0] for entry in index.get(["a", "b", "c"])] == [3, 2, None]


def test_stored_tables_keep_their_hashes():
    assert columns.of_texts([""]).tolist() == [0x2D06800538D394C2]  # XXH3-64's own example.
    assert columns.of_ids(np.array([-1])).tolist() == [2**64 - 0x9E3779B97F4A7C15]


@given(
    seed=st.integers(0, 999),
    bits=st.sampled_from([20, 128]),
    k=st.integers(1, 400),
    look=st.sampled_from([None, 0, 0.33, 1]),
    labels=st.sampled_from([[], ["odd"]]),
)
def test_the_scan_in_numpy_is_the_compiled_one(seed, bits, k, look, labels):
    def codes(count, bits):
        return np.packbits(random.random((count, bits)) < 0.1, axis=1)

    random, index = np.random.default_rng(seed), rk.HammingIndex(bits)
    for start, count in ((0, 200), (200, 70), (270, 60), (330, 9)):
        looks = None if count in (70, 9) else codes(count, 128)
        tags = [["odd"] * (at % 2) for at in range(count)]
        index.add(codes(count, bits), range(start, start + count), tags, look_codes=looks)
    index.remove(range(0, 339, 7))
    queries, answers = codes(3, bits), []
    options = {} if look is None else {"look_codes": codes(3, 128), "look": look}
    for plain in (True, False):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(plain_scan, "is_quicker", lambda words, plain=plain: plain)
            within = index.search_radius(queries, bits // 6, labels, **options)
            answers.append([index.search(queries, k, labels, **options), within])
    np.testing.assert_equal(*answers)
