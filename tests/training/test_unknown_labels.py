"""What unknown labels, accepted tags and rejections teach."""

import keras
import numpy as np
import pytest
import tensorflow as tf

import rcdh_keras as rk
from rcdh_keras.data.labelling.labels import LabelStates, Said, Sparse, Tagger
from rcdh_keras.methods.parts.completeness import Completeness
from rcdh_keras.methods.parts.tag_loss import tag_loss
from rcdh_keras.methods.parts.unknowns import Unknowns, judge, lone_tags
from rcdh_keras.training.phases import labels_of
from rcdh_keras.training.split import Split
from tests import samples

X, Y = samples.feature_set(1200, labels=12)
RANDOM = np.random.default_rng(3).random(Y.shape)
ONE = Y * ((Y * RANDOM).max(axis=1, keepdims=True) == Y * RANDOM)
FIRST = np.arange(len(Y))[:, None] < 600


def judged(labels):
    states = labels if isinstance(labels, LabelStates) else LabelStates.of_array(labels)
    return judge(X.__getitem__, states, None)


def slopes(labels, logits, unknowns):
    with tf.GradientTape() as tape:
        tape.watch(logits := tf.constant(logits, tf.float32))
        loss = tag_loss(tf.constant(labels, tf.float32), logits, Completeness(), unknowns)
    return tape.gradient(loss, logits).numpy()


def test_an_unknown_label_teaches_nothing_and_a_missing_tag_its_share():
    found = slopes([[1, 0, -1, -0.5]], [[0, 0, 0, 0]], Unknowns())
    assert found[0] == pytest.approx([-0.5, 0.5, 0, 1 / 6], abs=1e-6)


def test_a_rejection_moves_a_label_to_the_other_photos_where_it_is_suggested():
    labels, logits = [[0, -1], [-1, -1], [-1, -1], [0, 0]], [[1, 0], [1, 0], [-3, 0], [1, 0]]
    plain, balanced = (slopes(labels, logits, Unknowns(balanced=on))[:, 0] for on in (False, True))
    assert plain[0] == balanced[0] > 0 and plain[3] == balanced[3] and balanced[2] == 0
    assert plain[1] == 0 and balanced[1] == pytest.approx(-plain[0], rel=0.05)


def test_accepted_tags_beside_a_source_say_nothing_of_the_other_labels():
    found, unknowns = judged(np.where(FIRST, Y, 2 * ONE - 1))
    assert found.overall == 1 and not np.any(
        [unknowns.of_any, unknowns.of_tagged, unknowns.balanced]
    )
    assert judged(np.where(FIRST | ((Y == 0) & (RANDOM < 0.1)), Y, -1))[1].balanced.all()


def test_photos_with_one_tag_stand_out_in_a_file_of_well_tagged_ones():
    found, unknowns = judged(np.where(FIRST, Y, ONE))
    assert found.overall == 1 and unknowns.lone_tags
    assert slopes(np.tri(2, 12), np.zeros((2, 12)), unknowns)[:, 2].tolist() == [0, 0.5]
    for tags in (Y, ONE, Y * (RANDOM < 0.4)):
        assert not lone_tags(Sparse(tags), np.ones(len(Y), bool)).any()


@pytest.mark.parametrize("share", [1, 0.4])
def test_without_any_no_the_share_of_peoples_tags_is_estimated(share):
    """Also for labels of 1 and -1, which some programs give for present and absent."""
    unknowns = judged(2 * Y * (share > RANDOM) - 1)[1]
    assert unknowns.of_tagged.mean() == pytest.approx(share, abs=0.12) and not unknowns.of_any.any()


def test_answers_take_nothing_from_the_photos_that_people_tagged_thoroughly():
    is_asked = RANDOM < 0.35
    is_asked[:, 0] |= Y[:, 0] == 0
    unknowns = judged(np.where(FIRST, 2 * Y - 1, np.where(is_asked, Y, -1)))[1]
    assert unknowns.needs_several and unknowns.of_tagged.min() > 0.8
    labels = np.full((3, 12), -1)
    labels[0, :2], labels[1, 0], labels[2, :3] = 1, 1, (1, 1, 0)
    assert (slopes(labels, np.zeros((3, 12)), unknowns)[:, -1] > 0).tolist() == [True, False, False]


def test_each_source_has_its_own_share_and_its_own_labels():
    names = list("abcdefghijkl")
    whole, thin = Tagger("whole", labels=frozenset(names[1:])), Tagger("thin")
    tags = np.where(FIRST, Y * (np.arange(12) > 0), Y * (RANDOM < 0.6))
    said = [Said(whole if first else thin) for first in FIRST[:, 0]]
    found, unknowns = judged(LabelStates(Sparse(tags), said, names))
    states = LabelStates(Sparse(tags), said, names, unknowns.shares)[:]
    assert found.overall == 1 and (states[:600, 0] == -1).all() and states[:600, 1:].min() == 0
    assert states[600:][tags[600:] == 0].mean() == pytest.approx(-0.4, abs=0.08)


def test_only_whole_photos_are_scored_and_label_first_gets_the_others():
    labels = np.where(FIRST, Y, 2 * ONE - 1)
    labels[1000:], labels[1100:, 0] = -1, 0
    ids = list(map(str, range(len(Y))))
    photos = rk.data.Collection(ids, ids, labels, list("abcdefghijkl"))
    for takes_unknown, count in ((True, 1200), (False, photos.known().sum())):
        split = Split.of(photos, validation=30, takes_unknown=takes_unknown)
        assert sum(map(len, split[:3])) == count
        assert max(int(id) for part in split[1:] for id in part.ids) < 600


def test_a_label_without_noes_is_assumed_absent_and_others_are_masked():
    labels = np.where(FIRST, Y, 2 * ONE - 1)
    labels[:, 0] = 2 * Y[:, 0] - 1
    ids = list(map(str, range(len(Y))))
    photos = rk.data.Collection(ids, ids, labels, list("abcdefghijkl"))
    masked = labels_of(rk.HashingModel(None, 8, 12), photos)[:]
    assert (masked[:, 0] == Y[:, 0]).all() and (masked[:, 1:] == labels[:, 1:]).all()


@pytest.mark.parametrize("method", ["c-rcdh", "listwise-dual", "hyp2"])
def test_other_methods_learn_nothing_of_a_label_that_is_unknown(method):
    def loss(last):
        labels = np.concatenate([Y[:64, :-1], np.full((64, 1), last)], 1)
        labels[0, -1] = 1
        return model.evaluate(X[:64], labels, 64, verbose=0, return_dict=True)["loss"]

    (model := rk.HashingModel(None, 8, 12, method, hidden_units=8)).compile("adam")
    assert np.isfinite(loss(-1)) and loss(-1) != loss(0)


def test_what_cannot_leave_out_unknown_labels_refuses_them():
    (model := rk.HashingModel(None, 8, 12, hidden_units=8)).compile("adam")
    with pytest.raises(rk.InputError, match="If -1 stands for absent"):
        model.fit(X[:64], 2 * Y[:64] - 1, verbose=0)
    model.compile("adam", lambda labels, u: tf.reduce_mean(u, 1) * labels[:, 0])
    with pytest.raises(rk.InputError, match="would take them for absent"):
        model.fit(X[:64], np.where(RANDOM < 0.2, -1, Y)[:64], verbose=0)


@pytest.mark.slow
def test_fit_learns_from_a_fifth_of_the_labels():
    marked = np.where(RANDOM < 0.2, Y, -1)
    keras.utils.set_random_seed(0)
    model = rk.HashingModel(None, 8, 12, "label-first", hidden_units=64, code_steps=1)
    model.compile(keras.optimizers.Adam(0.01), metrics=[keras.metrics.Precision(name="precision")])
    model.fit(X, marked, 64, 15, verbose=0)
    assert ((model.encode(X)["label_scores"] > 0.5) == Y).mean() > 0.93
    assert model.evaluate(X, marked, verbose=0, return_dict=True)["precision"] > 0.9
