import errno
import shutil
from unittest import mock

import numpy as np
import pytest

import rcdh_keras as rk
from rcdh_keras import cache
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


def test_photos_are_not_dropped_when_the_cache_is_cleared_meanwhile(few, monkeypatch):
    def after_a_clearing(*arguments, share=features.share_photos):
        cache.clear(cache.items())
        return share(*arguments)

    computed(model := new_model(), few.subset([0, 1]))
    with monkeypatch.context() as patch, pytest.raises(rk.InputError, match="of 2 photos"):
        patch.setattr(features, "share_photos", after_a_clearing)
        FeatureCache(model).features(few)
    assert computed(model, few)[1] == few.paths[:2]


def test_too_many_open_files_are_not_taken_for_a_damaged_cache(few):
    computed(model := new_model(), few)
    refusal = OSError(errno.EMFILE, "Too many open files")
    with mock.patch("mmap.mmap", side_effect=refusal), pytest.raises(rk.InputError, match="ulimit"):
        FeatureCache(model).features(few)
    assert computed(model, few)[1] == []


def test_an_interrupted_run_keeps_what_it_has_computed(few, monkeypatch):
    def interrupted(function, paths, title, share=features.share_photos):
        yield from share(function, paths[:3], title)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(features, "share_photos", interrupted)
        FeatureCache(new_model()).features(few)
    assert computed(new_model(), few)[1] == few.paths[3:]
