import shutil
from unittest import mock

import numpy as np
import pytest

import rcdh_keras as rk
from rcdh_keras.models import features
from rcdh_keras.models.features import FeatureCache
from tests import samples


@pytest.fixture
def few(tmp_path, monkeypatch):
    monkeypatch.setenv("RCDH_CACHE", str(tmp_path / "cache"))
    return rk.data.load(samples.write_photos(tmp_path, 5))


def computed(model, photos):
    """The features, and the paths that had to be computed for them."""
    with mock.patch.object(features, "share_photos", wraps=features.share_photos) as spy:
        found = FeatureCache(model).features(photos)
    return found(np.arange(len(found.photos))), [
        path for call in spy.call_args_list for path in call[0][1]
    ]


def new_model():
    return rk.HashingModel(samples.tiny_backbone(), 8, 4)


def test_features_are_the_backbones_and_are_computed_once(few):
    model = new_model()
    images, _ = next(iter(few.to_dataset(image_size=samples.SIZE)))
    first, paths = computed(model, few)
    np.testing.assert_allclose(first, model.features(images), atol=1e-5)
    again, paths_again = computed(new_model(), few.subset([4, 0, 0]))
    np.testing.assert_array_equal(again, first[[4, 0, 0]])
    assert (paths, paths_again) == (few.paths, [])


def test_a_changed_file_other_weights_or_a_damaged_cache_are_computed_again(few, tmp_path):
    model = new_model()
    computed(model, few)
    shutil.copyfile(few.paths[0], few.paths[1])
    assert computed(model, few)[1] == [few.paths[1]]
    for shard in (tmp_path / "cache").rglob("*.npy"):
        shard.write_bytes(shard.read_bytes()[:150])
    assert computed(model, few)[1] == few.paths
    model.backbone.weights[0].assign(model.backbone.weights[0] * 2)
    assert computed(model, few)[1] == few.paths
