"""Training that starts from the labels' names."""

from types import SimpleNamespace

import keras
import numpy as np
import pytest
from scipy.special import expit
from sklearn.metrics import average_precision_score

import rcdh_keras as rk
from rcdh_keras.backbones.name_scores import NameScores
from rcdh_keras.data.labelling.labels import LabelStates
from rcdh_keras.layers.label_start import LabelStart
from rcdh_keras.methods.parts.unknowns import judge
from rcdh_keras.models.missing_tags import fit_start, scores_by_name
from tests import samples

RANDOM = np.random.default_rng(0)
Y = (RANDOM.random((3000, 3)) < 0.3).astype("f")
DIRECTIONS = RANDOM.standard_normal((3, 32))
X = np.tile(Y @ DIRECTIONS + 3 * RANDOM.standard_normal((3000, 32)), 2).astype("f")
ROUGHLY = DIRECTIONS + RANDOM.standard_normal((3, 32))
NAMES = NameScores(ROUGHLY / 8, np.zeros(32), 6, -1.5, np.array([True, True, False]))


def started(count, said=True):
    layer = LabelStart(3)
    layer.build((None, 64))
    states = LabelStates.of_array(np.where((np.arange(3000)[:, None] < count) & said, Y, -1))
    found, unknowns = judge(
        X.__getitem__, states, None, scores_by_name(NAMES, X.__getitem__, len(X))
    )
    scheme = SimpleNamespace(label_start=layer, completeness=found, unknowns=unknowns)
    fit_start(scheme, NAMES, X.__getitem__, states)
    return layer.share.numpy(), samples.array(layer(X, keras.ops.full(Y.shape, 7.0)))


def test_a_label_goes_from_its_name_through_its_examples_to_the_network():
    share, logits = started(0)
    named = NAMES.odds(X[:, :32] / np.linalg.norm(X[:, :32], axis=1, keepdims=True))
    assert share.tolist() == [1, 1, 0] and (logits[:, 2] == 7).all()
    np.testing.assert_allclose(logits[:, :2], named[:, :2], atol=1e-4)
    curve = [average_precision_score(Y[200:, :2], started(n)[1][200:, :2]) for n in (0, 20, 100)]
    assert curve[0] < curve[1] < curve[2] and started(3000)[0].max() < 0.02


def test_single_yeses_sharpen_a_label_and_leave_it_as_common_as_its_name_says():
    before, after = (started(count, Y * [1, 0, 0] > 0) for count in (0, 60))
    assert after[0][0] == 1
    suggested = [(expit(logits[:, 0]) > 0.4).sum() for _, logits in (before, after)]
    assert suggested[1] == pytest.approx(suggested[0] + Y[:60, 0].sum(), abs=3)
    scores = [average_precision_score(Y[:, 0], logits[:, 0]) for _, logits in (before, after)]
    assert scores[1] > scores[0]


@pytest.mark.slow
def test_fit_starts_from_the_names_and_a_saved_model_keeps_that(small_siglip, photos, tmp_path):
    names = ["red", "green", "blue", "column_3"]
    labels = np.full((len(photos), 4), -1)
    labels[:6, 3] = [0, 1] * 3
    few = rk.data.Collection(photos.ids, photos.paths, labels, names)
    backbone = rk.backbone("siglip2_base", small_siglip)
    model = rk.HashingModel(backbone, 8, 4, "label-first", hidden_units=8, code_steps=1)
    model.compile("adam")
    model.fit(few.to_dataset(training=True, image_size=24, with_unknown=True), verbose=0)
    assert model.scheme.label_start.share.numpy().tolist() == [1, 1, 1, 0]
    model.save(tmp_path / "m.keras")
    encoder = rk.open_encoder(keras.saving.load_model(tmp_path / "m.keras"))
    found = encoder.encode_photo(photos.paths[0])
    named = expit(encoder.name_scores(names).odds(found["image_vector"]))
    np.testing.assert_allclose(found["label_scores"][:, :3], named[:, :3], atol=0.01)
    model.unfreeze(1)
    model.compile("adam")
    model.fit(few.to_dataset(training=True, image_size=24), verbose=0)
    assert not model.scheme.label_start.share.numpy().any()


@pytest.mark.slow
def test_real_photos_are_tagged_by_name(pretrained_siglip, real_data, tmp_path):
    photos = rk.data.load(real_data / "mirflickr25k/unseen_gallery.txt").subset(slice(80))
    photos.save(tmp_path / "some.csv")
    names = ["sky", "people", "flower", "animals", "giraffe"]
    tag = "tag", "siglip2_base", tmp_path / "some.csv", "--out", tmp_path / "t.csv"
    assert samples.rcdh(*tag, "--names", ",".join(names)).status == 0
    found, due = (
        one.with_columns(names).labels for one in (rk.data.load(tmp_path / "t.csv"), photos)
    )
    assert 2 * (found & due).sum() / (found.sum() + due.sum()) > 0.55 and found[:, 4].sum() <= 1
