import faiss
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import rcdh_keras as rk
from rcdh_keras.search.codes import as_bitmap, as_words
from rcdh_keras.search.scans import scan


def random_codes(random, count, bits, distinct):
    pool = np.packbits(random.random((distinct, bits)) < 0.5, axis=1)
    return pool[random.integers(0, distinct, count)]


def by_sorting(queries, codes, k):
    distances = np.bitwise_count(queries[:, None] ^ codes).sum(2)
    order = np.argsort(distances, axis=1, kind="stable")[:, :k]
    return np.take_along_axis(distances, order, 1), order


@given(
    seed=st.integers(0, 999),
    bits=st.sampled_from([1, 7, 13, 24, 32, 48, 64, 100, 190, 256, 380, 1024]),
    size=st.integers(0, 3000),
    k=st.integers(1, 300),
    distinct=st.sampled_from([1, 5, 5000]),
)
@example(seed=0, bits=64, size=0, k=5, distinct=5)
@example(seed=0, bits=13, size=7, k=100, distinct=5000)
@example(seed=0, bits=1024, size=2000, k=3, distinct=1)
def test_distances_are_faisss_and_ties_keep_their_order(seed, bits, size, k, distinct):
    random = np.random.default_rng(seed)
    codes, queries = random_codes(random, size, bits, distinct), random_codes(random, 5, bits, 9)
    index, peer = rk.HammingIndex(bits), faiss.IndexBinaryFlat(8 * codes.shape[1])
    index.add(codes, range(size))
    peer.add(codes)
    distances, ids = index.search(queries, k)
    np.testing.assert_array_equal(distances, peer.search(queries, k)[0][:, :size])
    np.testing.assert_array_equal(ids, by_sorting(queries, codes, k)[1])


@pytest.mark.parametrize("cores", [1, 2, 7])
@pytest.mark.parametrize("count", [1, 3, 150])
def test_any_split_over_threads_gives_one_result(count, cores, monkeypatch):
    monkeypatch.setattr(scan, "CORES", cores)
    monkeypatch.setattr(scan, "_WORDS_WORTH_A_THREAD", 1)
    random = np.random.default_rng(0)
    codes, queries = random_codes(random, 9001, 64, 300), random_codes(random, count, 64, 99)
    allowed = random.random(len(codes)) < 0.3
    distances, positions = scan.nearest(as_words(queries), as_words(codes), 40, as_bitmap(allowed))
    expected = by_sorting(queries, codes[allowed], 40)
    np.testing.assert_array_equal(distances, expected[0])
    np.testing.assert_array_equal(positions, np.flatnonzero(allowed)[expected[1]])


@pytest.mark.parametrize("k", [1, 10, 5000])
def test_codes_that_keep_getting_closer(k):
    codes = np.packbits(np.arange(256) < np.arange(256, -1, -1).repeat(70)[:, None], axis=1)
    query = np.zeros((1, 32), np.uint8)
    np.testing.assert_array_equal(
        scan.nearest(as_words(query), as_words(codes), k), by_sorting(query, codes, k)
    )
