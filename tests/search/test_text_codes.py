"""Text codes: the coder, the kernel, and what an index does with them."""

import os

import numpy as np
import pytest

import rcdh_keras as rk
from rcdh_keras.search.scans import plain_scan
from rcdh_keras.search.text_codes import blocks
from rcdh_keras.search.text_codes.coder import TextCoder
from rcdh_keras.search.text_codes.text_scan import TextScan, highest
from tests import samples

WIDTH = 96


def vectors(count, seed, side=1):
    """Unit vectors around a mean of their own, as those of photos and of texts lie."""
    spread = np.random.default_rng(seed).standard_normal((count, WIDTH)) / np.arange(2, WIDTH + 2)
    x = spread + side * np.random.default_rng(side + 9).standard_normal(WIDTH) / 12
    return (x / np.linalg.norm(x, axis=1, keepdims=True)).astype("f")


PHOTOS, TEXTS = vectors(900, 0), vectors(60, 1, side=2)
CODES = np.zeros((900, 1), np.uint8)


@pytest.fixture(scope="module")
def coder():
    return TextCoder.fit(PHOTOS[:600], TEXTS[:40], 16)


def overlap(found):
    best = [np.argsort(-TEXTS[40:] @ x.T)[:, :10] for x in (PHOTOS, found)]
    return np.mean([len({*a} & {*b}) for a, b in zip(*best, strict=True)]) / 10


def test_a_code_beats_signs_and_gains_with_its_size(coder):
    larger = TextCoder.fit(PHOTOS[:600], TEXTS[:40], 36)
    found = [overlap(one.decode(one.encode(PHOTOS))) for one in (coder, larger)]
    assert overlap(np.sign(PHOTOS)) + 0.2 < found[0] < found[1] > 0.9
    stored = TextCoder.of_bytes(coder.as_bytes())
    np.testing.assert_equal(stored.encode(PHOTOS[5:6]), coder.encode(PHOTOS)[5:6])


@pytest.mark.parametrize("size", [12, 37, 256])
@pytest.mark.parametrize("in_numpy", [False, True])
def test_the_scan_gives_the_products_with_the_decoded_vectors(size, in_numpy, monkeypatch):
    monkeypatch.setattr(plain_scan, "is_quicker", lambda words: in_numpy)
    coder, random = TextCoder.fit(PHOTOS, TEXTS, size), np.random.default_rng(size)
    codes = coder.encode(vectors(9001, 2))
    codes[::7] = 0
    held, allowed = blocks.laid_out(codes), random.random(9001) < 0.5
    for query in TEXTS[:3]:
        due, scan = (
            np.where(codes.any(1), coder.decode(codes) @ query, -np.inf),
            TextScan(query, coder),
        )
        np.testing.assert_allclose(scan.scores(held, 9001), due, atol=5e-4)
        for k, flags in ((1, None), (50, allowed), (20_000, None)):
            scores, positions = scan.best(held, 9001, k, flags)
            best = np.sort(due[codes.any(1) & (True if flags is None else flags)])[-k:]
            np.testing.assert_allclose(np.sort(scores)[-k:], best, atol=1e-5)
            np.testing.assert_allclose(scores, due[positions], atol=1e-5)


@pytest.mark.slow
def test_the_kernel_is_right_without_avx2(tmp_path):
    plain = os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    done = samples.python("-m", "pytest", "-q", __file__, "-k", "decoded and False-37", env=plain)
    assert "1 passed" in done.stdout


@pytest.mark.parametrize("k", [1, 10, 3000])
def test_the_highest_keep_their_ties(k):
    values = np.random.default_rng(k).integers(0, 9000, 30_000).astype("f")
    np.testing.assert_equal(highest(values, k), np.flatnonzero(values >= np.sort(values)[-k]))


def test_both_back_ends_search_floats_exactly(address):
    index, labels = rk.open_index(address, 8), [["odd"] * (row % 2) for row in range(50)]
    index.add(CODES[:50], range(50), labels, text_codes=PHOTOS[:50])
    index.add(CODES[:2], [0, 50])  # The first loses its vector.
    index.remove([1])
    index.put([index.get([2])[0].changed(labels=["odd"])])
    index.commit()
    index, cosines = rk.open_index(address), PHOTOS @ TEXTS[0]
    for wanted, rows in (((), range(2, 50)), (["odd"], [2, *range(3, 50, 2)])):
        scores, ids = index.search_text(TEXTS[0], 100, wanted)
        assert ids.tolist() == sorted(rows, key=lambda row: -cosines[row])
        np.testing.assert_allclose(scores, cosines[ids], atol=1e-5)
    assert index.text_count() == 48 and index.get([0])[0].text_code is None
    assert index.among([3, 50]).search_text(TEXTS[0])[1].tolist() == [3]
    for vector, fault in ((TEXTS[0, :9], "shape"), (TEXTS[0] * np.nan, "length"), (TEXTS, "one")):
        with pytest.raises(rk.InputError, match=fault):
            index.search_text(vector)


def test_a_coder_is_fitted_once_and_another_writers_vectors_get_it(tmp_path):
    index = rk.open_index(tmp_path, 8)
    index.add(CODES[:499], range(499), text_codes=PHOTOS[:499])
    with pytest.raises(rk.InputError, match="needs 500"):
        index.fit_text_coder(TEXTS)
    index.add(CODES[:101], range(499, 600), text_codes=PHOTOS[499:600])
    index.commit()
    late, rival = rk.open_index(tmp_path), rk.open_index(tmp_path)
    index.fit_text_coder(TEXTS, 20)
    index.commit()
    before = [entry.text_code for entry in index.get(range(600))]
    late.add(CODES[:300], range(600, 900), text_codes=PHOTOS[600:])
    late.commit()
    late.fit_text_coder(TEXTS, 36)
    index = rk.open_index(tmp_path)
    codes = np.stack([entry.text_code for entry in index.get(range(900))])
    np.testing.assert_equal(codes[:600], before)
    np.testing.assert_equal(codes, index.text_coder.encode(PHOTOS))
    due = np.argsort(-index.text_coder.decode(codes) @ TEXTS[0])[:10]
    np.testing.assert_equal(index.search_text(TEXTS[0])[1], due)
    rival.fit_text_coder(TEXTS[:9], 20)
    with pytest.raises(rk.InputError, match="another text coder"):
        rival.commit()
    with pytest.raises(rk.InputError, match="another index's"):
        rk.HammingIndex(8).put(index.get([0]))
