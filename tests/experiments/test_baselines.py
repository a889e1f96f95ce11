"""Each conventional baseline, on a property that it is built to have."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import approx_fprime

import rcdh_keras as rk
from rcdh_keras.codes import pack
from rcdh_keras.data.labelling.labels import Sparse
from rcdh_keras.experiments.baselines import NAMES, cgh, find, sdh
from rcdh_keras.experiments.baselines.baseline import (
    near_and_far,
    pair_matrix,
    signs,
    similarity,
    whitening,
)
from rcdh_keras.experiments.baselines.cgh import CGH
from rcdh_keras.experiments.baselines.fh import FH
from rcdh_keras.experiments.baselines.ksh import KSH
from rcdh_keras.experiments.baselines.one_bit import blocks_apart, cut_block
from rcdh_keras.experiments.baselines.sdh import SDH
from rcdh_keras.experiments.baselines.splh import SPLH
from tests import samples

X, Y = samples.feature_set(400)
LABELS = Sparse(Y)


def first_draw():
    return np.random.default_rng(0)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.slow
def test_it_learns_and_repeats_itself(name):
    def codes():
        return pack(find(name)().fit(X[:300], LABELS[:300], 12, seed=0)(X))

    def ndcg(codes):
        return rk.evaluate(codes[300:], codes[:300], Y[300:], Y[:300], k=20)["ndcg"]

    found = codes()
    assert ndcg(found) > ndcg(first_draw().permutation(found)) + 0.3
    np.testing.assert_array_equal(found, codes())


@pytest.mark.parametrize("name", NAMES)
def test_more_bits_than_photos_or_features(name):
    values = find(name)().fit(X[:6, :3], LABELS[:6], 8, seed=0)(X[:, :3])
    assert values.shape == (400, 8) and np.isfinite(values).all()


def test_near_and_far_have_the_most_and_the_fewest_common_labels():
    near, far = near_and_far(LABELS, 10, first_draw())
    for row, common in enumerate(Y @ Y.T):
        ordered = np.sort(np.delete(common, row))
        assert sorted(common[near[row]]) == list(ordered[-10:])
        assert sorted(common[far[row]]) == list(ordered[:10])
        assert len({row, *near[row], *far[row]}) == 21


def test_splh_without_its_pairs_is_pca():
    centred = X - X.mean(axis=0)
    principal = centred @ np.linalg.svd(centred, full_matrices=False)[2][:4].T
    np.testing.assert_allclose(abs(SPLH(eta=0).fit(X, LABELS, 4, 0)(X)), abs(principal), atol=0.05)


def test_splhs_second_bit_mends_pairs_that_the_first_got_wrong():
    pairs = similarity(LABELS, 200, first_draw())

    def mended(step):
        first, second = signs(SPLH(eta=10, step=step).fit(X, LABELS, 2, 0)(X)).T
        wrong = pairs * np.outer(first, first) < 0
        return (pairs * np.outer(second, second) > 0)[wrong].mean()

    assert mended(step=30) > mended(step=0) + 0.3


def test_each_bit_of_ksh_lowers_its_objective():
    h, wanted = signs(KSH().fit(X, LABELS, 16, 0)(X)), 16 * similarity(LABELS, 200, first_draw())
    errors = [np.linalg.norm(h[:, :bits] @ h[:, :bits].T - wanted) for bits in range(9)]
    assert (np.diff(errors) < 0).all()


def test_each_round_of_sdh_lowers_its_objective():
    method, f = SDH(nu=0.01), X.astype(float)

    def objective(b, w, p):
        fit = ((b - f @ p) ** 2).sum() + sdh.PROJECTION_RIDGE * (p**2).sum()
        return ((Y - b @ w) ** 2).sum() + method.ridge * (w**2).sum() + method.nu * fit

    values = [objective(*state) for state in method.alternate(f, LABELS, 16, 0)]
    assert (np.diff(values) < 1e-9).all() and values[-1] < values[0] / 5


def test_each_column_of_cgh_lowers_its_objective():
    values = [c.objective for c in CGH().generate(whitening(X, 24)(X), LABELS, 8, 0)]
    assert (np.diff([1, *values]) < 0).all() and values[-1] < 0.5


def test_cghs_slopes_are_those_of_its_loss():
    distances = 2 * first_draw().random((3, 8))
    numeric = approx_fprime(distances.ravel(), lambda d: cgh._triplet_loss(d.reshape(3, 8))[0])
    np.testing.assert_allclose(cgh._triplet_loss(distances)[1].ravel(), numeric, atol=1e-6)


@given(st.integers(0, 999))
def test_a_graph_cut_finds_the_best_signs_of_a_block(seed):
    random = np.random.default_rng(seed)
    near, far = ((np.arange(9)[:, None] + random.integers(1, 9, (9, n))) % 9 for n in (3, 1))
    costs = pair_matrix(near, -random.integers(0, 5, near.shape))
    costs += pair_matrix(far, random.integers(0, 9, far.shape))
    z, blocks = random.choice([-1, 1], 9), blocks_apart(pair_matrix(far, 1), random)
    assert sorted(np.concatenate(blocks)) == list(range(9))

    def energy(block, values):
        tried = z.copy()
        tried[block] = values
        return tried @ costs @ tried

    for block in blocks:
        every = itertools.product([-1, 1], repeat=len(block))
        assert energy(block, cut_block(costs, z, block)) == min(energy(block, v) for v in every)


def test_fh_lowers_its_hinge_loss():
    near, far = near_and_far(LABELS, 20, first_draw())

    def loss(h):
        to_near, to_far = (np.take_along_axis((12 - h @ h.T) / 2, at, 1) for at in (near, far))
        return (to_near**2).mean() + ((6 - to_far).clip(0) ** 2).mean()

    found = signs(FH(neighbours=20, trees=30).fit(X, LABELS, 12, 0)(X))
    assert loss(found) < 0.8 * loss(signs(X @ first_draw().standard_normal((24, 12))))
