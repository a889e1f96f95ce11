import itertools

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from sklearn.metrics import average_precision_score, ndcg_score

import rcdh_keras as rk
from rcdh_keras.evaluation.scores import float_ranking, label_scores
from rcdh_keras.evaluation.scores.ranking import RECALLS
from rcdh_keras.search.relevance import RELEVANCES, log_gains


def codes(*values):
    return np.array(values, np.uint8)[:, None]


def test_worked_example():
    gallery_labels = [[1, 0, 0], [0, 0, 1], [1, 1, 0], [1, 1, 1]]
    scores = rk.evaluate(codes(0), codes(0, 1, 2, 255), [[1, 1, 0]], gallery_labels, k=3)
    assert scores["acg"] == pytest.approx((1 + 0 + 2) / 3)
    assert scores["ndcg"] == pytest.approx((1 + 3 / 2) / (3 + 3 / np.log2(3) + 1 / 2))
    assert scores["map"] == pytest.approx((1 + 2 / 3) / 2)
    assert scores["jaccard"] == pytest.approx((1 / 2 + 0 + 1) / 3)
    assert scores["coverage"] == 3 / 4


@given(
    st.integers(0, 999),
    st.integers(2, 200),
    st.sampled_from([1, 3, 8]),
    st.sampled_from([4, 70]),
    st.integers(1, 220),
)
def test_against_scikit_learn(seed, size, width, num_labels, k):
    random = np.random.default_rng(seed)
    q, g = (random.integers(0, 256, (n, width), np.uint8) for n in (6, size))
    yq, yg = ((random.random((n, num_labels)) < num_labels**-0.7).astype(int) for n in (6, size))
    kept = (yq @ yg.T).any(1)
    assume(kept.any())
    common, distances = (yq @ yg.T)[kept], np.bitwise_count(q[kept, None] ^ g).sum(2).astype(float)
    in_order = -(distances + np.arange(size) / size)
    scores = rk.evaluate(q, g, yq, yg, k, whole_gallery=True)
    assert (scores["left_out"], scores["k"]) == ((~kept).sum(), min(k, size))
    assert scores["ndcg"] == pytest.approx(ndcg_score(2.0**common - 1, in_order, k=k))
    assert scores["tie_aware_ndcg"] == pytest.approx(ndcg_score(2.0**common - 1, -distances, k=k))
    assert scores["acg"] == pytest.approx(
        np.take_along_axis(common, np.argsort(-in_order)[:, :k], 1).mean()
    )
    precisions = [
        average_precision_score(row > 0, order) for row, order in zip(common, in_order, strict=True)
    ]
    assert scores["map_all"] == pytest.approx(np.mean(precisions))
    inside = distances <= 4 * width
    hits = (inside & (common > 0)).sum(1)
    assert scores["precision_by_radius"][4 * width] == pytest.approx(
        (hits / inside.sum(1).clip(1)).mean()
    )
    assert scores["recall_by_radius"][4 * width] == pytest.approx(
        (hits / (common > 0).sum(1)).mean()
    )


def test_standard_maps_count_a_query_without_a_hit_as_zero():
    random = np.random.default_rng(0)
    q, g = (random.integers(0, 256, (n, 1), np.uint8) for n in (20, 6000))
    yq, yg = random.random((20, 5)) < 0.3, random.random((6000, 5)) < [0.3, 0.01, 3e-4, 3e-4, 0]
    yq[0] = 0
    order = np.argsort(np.bitwise_count(q ^ g.T), kind="stable")
    hits = np.take_along_axis(yq @ yg.T, order, 1)
    assert hits.any(1).sum() > hits[:, :1000].any(1).sum()
    scores = rk.evaluate(q, g, yq, yg, whole_gallery=True)
    for name, depth in (("1000", 1000), ("5000", 5000), ("all", 6000)):
        ranks = [np.flatnonzero(row[:depth]) + 1 for row in hits]
        each = [np.mean(np.arange(1, len(at) + 1) / at) if len(at) else 0 for at in ranks]
        assert scores[f"standard_map_{name}"] == pytest.approx(np.mean(each))
    assert scores["standard_tie_aware_map"] == pytest.approx(
        scores["tie_aware_map"] * hits.any(1).mean()
    )


@given(st.lists(st.tuples(st.sampled_from([0, 1, 2, 7]), st.booleans()), min_size=1, max_size=5))
def test_tie_aware_map_is_the_mean_over_gallery_orders(gallery):
    assume(any(hit for _, hit in gallery))
    each = []
    for order in itertools.permutations(gallery):
        hits = [hit for _, hit in sorted(order, key=lambda photo: photo[0].bit_count())]
        each.append(np.mean(np.arange(1, sum(hits) + 1) / (np.flatnonzero(hits) + 1)))
    g, labels = codes(*(code for code, _ in gallery)), [[hit, 0] for _, hit in gallery]
    scores = rk.evaluate(codes(0), g, [[1, 0]], labels, whole_gallery=True)
    assert scores["tie_aware_map"] == pytest.approx(np.mean(each))


def test_tie_aware_acg_is_the_mean_over_gallery_orders():
    g, labels = codes(0, 1, 2, 4), np.array([[0, 1], [1, 1], [0, 0], [1, 0]])
    orders = map(list, itertools.permutations(range(4)))
    plain = [rk.evaluate(codes(0), g[order], [[1, 1]], labels[order], 2)["acg"] for order in orders]
    assert rk.evaluate(codes(0), g, [[1, 1]], labels, 2, True)["tie_aware_acg"] == pytest.approx(
        np.mean(plain)
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((codes(0), codes(), [[1]], np.zeros((0, 1))), "gallery_codes` is empty"),
        ((codes(0), codes(0), [[1]], [[1, 0]]), "1 label columns and the gallery 2"),
        ((codes(0), np.zeros((1, 2), np.uint8), [[1]], [[1]]), "1 bytes a code"),
        ((np.ones((1, 8)), codes(0), [[1]], [[1]]), "packbits"),
        ((codes(0), codes(0, 1), [[1]], [[1]]), "one row for each code"),
        ((codes(0), codes(0), [[3, 0]], [[1, 0]]), "multi-hot"),
        ((codes(0), codes(0), [[0]], [[1]]), "No query shares a label"),
        ((codes(0), codes(0), [[1]], [[1]], 0), "k=0"),
    ],
)
def test_mistakes_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        rk.evaluate(*arguments)


def test_precision_against_recall_follows_the_ranking():
    # Hit, miss, then a tie of four with two hits, then a hit.
    labels = [[1], [0], [1], [0], [0], [1], [1]]
    scores = rk.evaluate(codes(0), codes(0, 1, 3, 3, 3, 3, 7), [[1]], labels, whole_gallery=True)
    at = dict(zip(RECALLS.tolist(), scores["precision_by_recall"], strict=True))
    assert [at[recall] for recall in (0.01, 0.25, 0.5, 0.75, 1)] == [1, 1, 2 / 4, 3 / 6, 4 / 7]


@pytest.mark.parametrize("relevance", RELEVANCES)
def test_the_ranking_without_hashing_is_a_stable_sort(relevance, monkeypatch):
    monkeypatch.setattr(float_ranking, "_PHOTOS_A_BATCH", 30)
    monkeypatch.setattr(float_ranking, "_QUERIES_A_BATCH", 4)
    random = np.random.default_rng(0)
    queries, gallery = np.eye(6), random.random((100, 6)) < 0.4
    expected = np.argsort(-log_gains(relevance, queries, gallery), kind="stable")[:, :40]
    found = label_scores.results_without_hashing(queries, gallery, relevance, 40)
    np.testing.assert_array_equal(found, expected)


def test_word_precision_and_tag_f1():
    labels = np.array([[1, 0, 0], [0, 1, 0], [1, 0, 0], [1, 0, 0]])
    words = {"query_code": codes(0, 0)}
    # Two of the first word's three; and the second word's one photo is not first.
    assert label_scores.word_precision(codes(0, 1, 3, 7), labels, lambda _: words, 3) == 1 / 3
    assert label_scores.tag_f1(np.full((4, 3), [0.9, 0.1, 0.3]), labels) == 2 * 3 / (4 + 4)


@given(st.integers(0, 999), st.integers(2, 60), st.integers(1, 70))
def test_floats_rank_by_cosine_with_recall_and_scores_by_label(seed, size, k):
    random = np.random.default_rng(seed)
    q, g = (random.normal(size=(n, 5)) * random.uniform(0.1, 9, (n, 1)) for n in (6, size))
    yq, yg = ((random.random((n, 4)) < 0.4).astype(int) for n in (6, size))
    assume((kept := (yq @ yg.T).any(1)).any())
    common, cosines = (yq @ yg.T)[kept], q[kept] @ g.T / np.linalg.norm(g, axis=1)
    top = np.argsort(-cosines)[:, :k]
    scores = rk.evaluate(q, g, yq, yg, k, whole_gallery=True, recall=True, by_label=True)
    assert scores["ndcg"] == pytest.approx(ndcg_score(2.0**common - 1, cosines, k=k))
    hits = np.take_along_axis(common > 0, top, 1).sum(1)
    assert scores["recall"] == pytest.approx((hits / (common > 0).sum(1)).mean())
    assert scores["map_all"] == pytest.approx(average_precision_score((common > 0).T, cosines.T))
    assert list(scores["by_label"]) == np.flatnonzero(yq[kept].any(0)).tolist()
    for label, found in scores["by_label"].items():
        rows = yq[kept, label] > 0
        ndcg = ndcg_score(2.0 ** common[rows] - 1, cosines[rows], k=k)
        due = [rows.sum(), ndcg, yg[top[rows], label].mean(), yg[:, label].mean()]
        assert list(found.values()) == pytest.approx(due)


def test_signs_as_floats_rank_as_their_codes_do_and_bytes_as_floats_are_refused():
    random = np.random.default_rng(0)
    signs, classes = random.choice([-1.0, 1.0], (300, 7)), random.choice([2, 9], 300)
    packed, labels = np.packbits(signs > 0, axis=1), (classes[:50], classes[50:])
    scores = rk.evaluate(signs[:50], signs[50:], *labels, 9, by_label=True)
    assert scores == rk.evaluate(packed[:50], packed[50:], *labels, 9, by_label=True)
    assert list(scores["by_label"]) == [2, 9]
    for q, g, message in [
        (packed / 1, packed / 1, "packed bytes"),
        (signs, packed, "One side has floats"),
        (signs * np.nan, signs, "finite"),
        (signs[:, :3], signs, "3 values a vector"),
    ]:
        with pytest.raises(rk.InputError, match=message):
            rk.evaluate(q[:50], g[50:], *labels)
