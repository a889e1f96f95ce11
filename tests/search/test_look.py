"""Look codes in both back ends, against a ranking in NumPy."""

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import rcdh_keras as rk
from rcdh_keras.search.entry import Prediction
from rcdh_keras.search.in_milvus import index as milvus
from rcdh_keras.search.scans import scan
from tests.search.test_scan import random_codes


def expected(queries, codes, query_looks, looks, bits, weight, has_look=True):
    """The distances, and each query's order."""
    look_bits = 8 * looks.shape[1]
    distance = np.bitwise_count(queries[:, None] ^ codes).sum(2)
    look = np.where(has_look, np.bitwise_count(query_looks[:, None] ^ looks).sum(2), look_bits)
    if not weight:
        return distance, np.lexsort((look, distance))
    blend = (1 - weight) * distance / bits + weight * look / look_bits
    return distance, blend.argsort(kind="stable")


@given(
    seed=st.integers(0, 999),
    lengths=st.sampled_from([(64, 128), (7, 24), (13, 128), (32, 64), (190, 256)]),
    size=st.integers(1, 3000),
    k=st.integers(1, 300),
    distinct=st.sampled_from([1, 5, 5000]),
    distinct_looks=st.sampled_from([3, 5000]),
    weight=st.sampled_from([0, 0, 1e-6, 0.33, 0.5, 1]) | st.floats(0, 1),
)
@example(seed=0, lengths=(64, 128), size=3000, k=5, distinct=1, distinct_looks=5000, weight=0)
@example(seed=0, lengths=(64, 128), size=3000, k=99, distinct=5000, distinct_looks=5000, weight=0.5)
def test_the_ranking_is_numpys(seed, lengths, size, k, distinct, distinct_looks, weight):
    random, (bits, look_bits) = np.random.default_rng(seed), lengths
    codes, queries = random_codes(random, size, bits, distinct), random_codes(random, 4, bits, 9)
    looks, query_looks = (random_codes(random, n, look_bits, distinct_looks) for n in (size, 4))
    index, has_look = rk.HammingIndex(bits), np.ones(size, bool)
    for part, rows in enumerate(
        np.split(np.arange(size), np.sort(random.integers(1, size + 1, 3)))
    ):
        has_look[rows] = with_looks = not part or random.random() < 0.7
        index.add(codes[rows], rows, look_codes=looks[rows] if with_looks else None)
    gone = np.flatnonzero(random.random(size) < 0.1)
    index.remove(gone)
    distances, order = expected(queries, codes, query_looks, looks, bits, weight, has_look)
    order = order[~np.isin(order, gone)].reshape(4, -1)
    found = index.search(queries, k, look_codes=query_looks, look=weight)
    np.testing.assert_array_equal(found[1], order[:, :k])
    np.testing.assert_array_equal(found[0], np.take_along_axis(distances, order[:, :k], 1))
    radius = bits // 2 - 1
    within = index.search_radius(queries, radius, look_codes=query_looks, look=weight)
    for row, (_, ids) in enumerate(within):
        np.testing.assert_array_equal(ids, order[row][distances[row, order[row]] <= radius])


@pytest.mark.parametrize("count", [1, 150])
@pytest.mark.parametrize("weight", [0, 0.4])
def test_any_split_over_threads_gives_one_result(count, weight, monkeypatch):
    monkeypatch.setattr(scan, "CORES", 7)
    monkeypatch.setattr(scan, "_WORDS_WORTH_A_THREAD", 1)
    random = np.random.default_rng(0)
    codes, looks = random_codes(random, 9001, 64, 20), random_codes(random, 9001, 128, 900)
    index = rk.HammingIndex(64)
    index.add(codes, range(9001), look_codes=looks)
    ids = index.search(codes[:count], 40, look_codes=looks[:count], look=weight)[1]
    order = expected(codes[:count], codes, looks[:count], looks, 64, weight)[1]
    np.testing.assert_array_equal(ids, order[:, :40])


RANDOM = np.random.default_rng(0)
CODES, LOOKS = random_codes(RANDOM, 700, 20, 3), random_codes(RANDOM, 700, 128, 5000)
HAS_LOOK = np.arange(700) >= 30


@pytest.fixture
def index(address):
    """Hundreds of entries share each code. The first ones have no look code."""
    index = rk.open_index(address, bits=20)
    labels = [["even"] if row % 2 == 0 else [] for row in range(700)]
    index.add(CODES[:30], range(30), labels[:30])
    index.add(CODES[30:], range(30, 700), labels[30:], look_codes=LOOKS[30:])
    index.commit()
    return rk.open_index(address)


@pytest.mark.parametrize("weight", [0, 0.33, 1])
def test_both_back_ends_are_exact_however_many_tie(index, weight):
    asked = {"look_codes": LOOKS[-3:], "look": weight}
    distances, order = expected(CODES[-3:], CODES, LOOKS[-3:], LOOKS, 20, weight, HAS_LOOK)
    np.testing.assert_array_equal(index.search(CODES[-3:], 9, **asked)[1], order[:, :9])
    even = order[order % 2 == 0].reshape(3, -1)
    np.testing.assert_array_equal(index.search(CODES[-3:], 9, ["even"], **asked)[1], even[:, :9])
    ids = index.search_radius(CODES[-3:], 0, **asked)[0][1]
    np.testing.assert_array_equal(ids, order[0][distances[0, order[0]] == 0])


def test_look_codes_and_predictions_are_kept_replaced_and_removed(index, address):
    prediction = Prediction.of("some", np.array([0.25, 0, 0.001, 1], np.float32))
    index.add(CODES[:1], [699], look_codes=LOOKS[:1], predictions=[prediction])
    index.add(CODES[:1], [698])
    index.remove([697])
    index.commit()
    again = rk.open_index(address)
    first, stripped, replaced = again.get([0, 698, 699])
    assert (first.look_code, stripped.look_code, stripped.prediction) == (None, None, None)
    assert replaced.look_code.tolist() == LOOKS[0].tolist() and replaced.prediction.tags == "some"
    assert replaced.prediction.scores(4).tolist() == [0.25, 0, 0, 1]
    ids = again.search(CODES[-3:], 1, look_codes=LOOKS[-3:], look=1)[1]
    assert not {697, 698, 699} & set(ids.ravel())


def test_mistakes_are_named(index):
    plain = rk.HammingIndex(20)
    plain.add(CODES[:3], [2, 0, 1])
    assert plain.search(CODES[0], 1, look_codes=LOOKS[0])[1].tolist() == [[2]]
    for act, message in [
        (lambda: plain.search(CODES[0], look_codes=LOOKS[0], look=0.5), "the index has none"),
        (lambda: index.search(CODES[0], look=0.5), "the query has none"),
        (lambda: index.search(CODES[0], look_codes=LOOKS[0], look=2), "look=2"),
        (lambda: index.search(CODES[:2], look_codes=LOOKS[0]), "as many look_codes"),
        (lambda: index.add(CODES[:1], [0], look_codes=LOOKS[:1, :8]), r"\[n, 16\]"),
        (
            lambda: index.search(CODES[0], 1, (), np.ones(20), look_codes=LOOKS[0], look=0.5),
            "Drop --rerank or --look",
        ),
    ]:
        with pytest.raises(ValueError, match=message):
            act()


def test_milvus_says_when_its_limit_hides_the_exact_order(database, monkeypatch):
    monkeypatch.setattr(milvus, "MAX_K", 100)
    index = rk.open_index(f"milvus-lite:{database}/limited", bits=20)
    index.add(CODES, range(700), look_codes=LOOKS)
    assert index.search(CODES[-1], 1, look_codes=LOOKS[-1])[1].tolist() == [[699]]
    with pytest.warns(UserWarning, match="A local index is exact"):
        index.search(CODES[-1], 90, look_codes=LOOKS[-1])
