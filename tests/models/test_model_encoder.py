"""A model in memory is an `Encoder` like the others."""

import keras
import numpy as np
import pytest

import rcdh_keras as rk
from rcdh_keras.encoding.opening import open_with_cache
from rcdh_keras.encoding.runtimes import live_model
from tests import samples


@pytest.mark.tensorflow
def test_it_answers_as_its_export_does(label_run, label_encoder, photos):
    encoder = open_with_cache(label_run)
    assert isinstance(encoder, rk.Encoder) and encoder.id == label_encoder.id
    for ask in (
        lambda one: one.encode(photos, "some").code,
        lambda one: one.encode_photo(photos.paths[0])["look_code"],
        lambda one: one.encode_words(["red"])["query_code"],
        lambda one: one.suggest_tags(photos).labels,
    ):
        assert np.unpackbits(ask(encoder) ^ ask(label_encoder)).mean() < 1e-3


def test_it_follows_the_backbone_and_the_look_code(photos):
    model = rk.HashingModel(samples.tiny_backbone(), 16, 4, hidden_units=8, look_bits=8)
    encoder = live_model.of_model(model)
    before = encoder.encode(photos)
    kernel = model.backbone.weights[0]
    kernel.assign(keras.ops.flip(kernel, 2))
    model.fit_look(photos)
    after = encoder.encode(photos)
    assert (after.code != before.code).any() and before.look_code is None
    np.testing.assert_equal(after.arrays(), live_model.of_model(model).encode(photos).arrays())


@pytest.mark.tensorflow
def test_a_library_takes_a_model_and_later_its_export(trained, exported, photos, tmp_path):
    library = rk.Library(tmp_path / "index", trained)
    library.add(photos)
    found = library.search(photos.paths[0])
    with pytest.raises(ValueError, match="made by a model in memory"):
        rk.Library(tmp_path / "index").search(photos.paths[0])
    assert rk.Library(tmp_path / "index", exported).search(photos.paths[0]) == found
