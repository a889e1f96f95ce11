"""What both back ends must do. Milvus is the real engine, from milvus-lite."""

import dataclasses
import itertools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import rcdh_keras as rk
from rcdh_keras.search.entry import EncoderRecord, PhotoFile
from rcdh_keras.search.in_milvus import index as milvus

RANDOM = np.random.default_rng(0)
SIGNS = RANDOM.random((300, 20)) < 0.5
CODES = np.packbits(SIGNS, axis=1)
DISTANCES = np.bitwise_count(CODES[:, None] ^ CODES).sum(2)
IDS = [f"photo {number}" for number in range(300)]
LABELS = [
    [name for name, step in (("even", 2), ("third", 3)) if row % step == 0] for row in range(300)
]


@pytest.fixture
def index(address):
    index = rk.open_index(address, bits=20)
    for part in (slice(0, 250), slice(250, 300)):
        index.add(CODES[part], IDS[part], LABELS[part])
    return index


def rows(ids):
    return np.vectorize(IDS.index)(ids)


def test_search_is_exact(index):
    distances, ids = index.search(CODES[:9], 25)
    np.testing.assert_array_equal(distances, np.sort(DISTANCES[:9])[:, :25])
    np.testing.assert_array_equal(np.take_along_axis(DISTANCES[:9], rows(ids), 1), distances)


def test_k_above_the_size_gives_everything_with_ties_in_insertion_order(index):
    np.testing.assert_array_equal(
        rows(index.search(CODES[:2], 99_999)[1]), DISTANCES[:2].argsort(kind="stable")
    )


def test_empty_index_and_no_queries(address):
    index = rk.open_index(address, bits=20)
    assert len(index) == 0 and [part.shape for part in index.search(CODES[:2], 5)] == [(2, 0)] * 2
    assert index.search_radius(CODES[0], 3)[0][1].size == 0 and index.get(["a"]) == [None]
    index.add(CODES, IDS)
    assert index.search(CODES[:0], 5)[0].size == 0


def test_filters(index):
    distances, ids = index.search(CODES[:3], 60, labels=["even", "third"])
    np.testing.assert_array_equal(distances, np.sort(DISTANCES[:3, ::6]))
    assert not (rows(ids) % 6).any()
    with pytest.raises(ValueError, match="no label 'odd'"):
        index.search(CODES[:1], 5, labels=["odd"])


@pytest.mark.parametrize("radius", [0, 9, 20])
def test_radius(index, radius):
    for row, (distances, ids) in enumerate(index.search_radius(CODES[:3], radius)):
        assert sorted(rows(ids)) == np.flatnonzero(DISTANCES[row] <= radius).tolist()
        np.testing.assert_array_equal(distances, np.sort(DISTANCES[row])[: len(ids)])


def test_ranking_again_by_the_relaxed_code(index):
    u = RANDOM.standard_normal((3, 20))
    ids = index.search(np.packbits(u > 0, axis=1), 5, embeddings=u, shortlist=300)[1]
    np.testing.assert_array_equal(rows(ids), np.argsort(-u @ (2 * SIGNS.T - 1))[:, :5])


def test_replace_and_remove(index):
    index.add(CODES[[7, 8, 9]], [IDS[0], "twice", "twice"], [["new"], [], []])
    assert index.remove([IDS[7], IDS[7], "unknown"]) == 1 and len(index) == 300
    assert index.search(CODES[7], 1)[1].tolist() == [[IDS[0]]]
    first, gone, twice = index.get([IDS[0], IDS[7], "twice"])
    assert (first.labels, gone, twice.code.tolist()) == (["new"], None, CODES[9].tolist())


def test_browse_gives_each_id_once(index):
    pages = [index.browse(start, 40, ["third"]) for start in range(0, 160, 40)]
    assert [len(page) for page in pages] == [40, 40, 20, 0]
    assert sorted(itertools.chain(*pages)) == sorted(IDS[::3])


def test_everything_is_there_after_opening_again(address):
    index, text = rk.open_index(address, bits=20), "é \"] or true or \\' \n"
    index.encoder = EncoderRecord("abc", "somewhere", True)
    index.add(CODES[:2], [text, ""], [[text], []], [PhotoFile("/a b.jpg", "1:2")] * 2)
    index.commit()
    again = rk.open_index(address)
    assert (again.bits, again.encoder, len(again)) == (20, index.encoder, 2)
    assert again.search(CODES[1], 5, [text])[1].tolist() == [[text]]
    assert again.get([text])[0].file == ("/a b.jpg", "1:2")
    with pytest.raises(ValueError, match="build a new index"):
        again.require_encoder("other")


def test_integer_ids_stay_integers(address):
    index = rk.open_index(address, bits=20)
    index.add(CODES[:2], [-5, 2**62])
    index.commit()
    assert rk.open_index(address).search(CODES[1], 2)[1].tolist() == [[2**62, -5]]


def test_concurrent_searches(index):
    with ThreadPoolExecutor(8) as pool:
        found = list(pool.map(lambda row: index.search(CODES[row], 10)[0][0], range(40)))
    np.testing.assert_array_equal(found, np.sort(DISTANCES[:40])[:, :10])


def test_mistakes_are_named_and_change_nothing(index):
    for act, message in [
        (lambda: index.add(CODES[:, :2], IDS), r"\[n, 3\] for 20 bits"),
        (lambda: index.add(CODES | 1, IDS), "ones past bit 20"),
        (lambda: index.add(SIGNS * 1.0, IDS), "packbits"),
        (lambda: index.add(CODES, IDS[:5]), "as many ids"),
        (lambda: index.add(CODES[:2], [1, 2]), "ids of this index are strings"),
        (lambda: index.add(CODES[:2], [1, "a"]), "all strings or all"),
        (lambda: index.add(CODES[:1], ["a"], ["cat"]), "list of names"),
        (lambda: index.search(CODES, 0), "k=0"),
    ]:
        with pytest.raises(ValueError, match=message):
            act()
    assert len(index) == 300


def test_a_missing_index_is_not_created_by_opening(address):
    with pytest.raises(FileNotFoundError, match="rcdh index"):
        rk.open_index(address)


def test_milvus_limits(database):
    index = rk.open_index(f"milvus-lite:{database}/large", bits=20)
    count = milvus.MAX_K + 1
    index.add(
        np.resize(CODES, (count, 3)), [f"{number:0200}" for number in range(count)]
    )  # Over 4 MB.
    assert len(index) == count == len(set(index.browse(0, count)))
    with pytest.raises(ValueError, match="at most 16,384"):
        index.search(CODES[0], count)
    with pytest.raises(ValueError, match="milvus://HOST:PORT/COLLECTION"):
        rk.open_index("milvus://nowhere")


def test_entries_go_back_in_whole_whatever_parts_each_has(address):
    index, codes = rk.open_index(address, 8), np.arange(3, dtype=np.uint8)[:, None]
    index.add(codes[0], ["plain"])
    index.add(codes[1], ["looks"], [["cat"]], [("/a.jpg", "1:2")], look_codes=codes[2])
    index.add(codes[2], ["dual"], query_codes=codes[1])
    before = index.get(["plain", "looks", "dual"])
    index.put(entry.changed(labels=["dog"]) for entry in before)
    for old, new in zip(before, index.get(["plain", "looks", "dual"]), strict=True):
        np.testing.assert_equal(*map(dataclasses.asdict, (new, old.changed(labels=["dog"]))))
