import numpy as np
import pytest

import rcdh_keras as rk
from rcdh_keras.experiments import protocols
from rcdh_keras.training.split import Split


def collection(count, labels, prefix=""):
    random = np.random.default_rng(0)
    names = [f"{prefix}{number}.jpg" for number in range(count)]
    flags = random.random((count, labels)) < np.linspace(0.04, 0.3, labels)
    return rk.data.Collection(names, names, flags, [f"label {at}" for at in range(labels)])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("name", "photos", "labels", "sizes", "trained_in_gallery"),
    [
        ("mirflickr", 25_000, 38, (23_000, 2000, 23_000), 23_000),
        ("mirflickr-standard", 25_000, 38, (4000, 1000, 20_000), 0),
        ("nuswide-21", 195_834, 21, (10_500, 2100, 193_734), 10_500),
        ("coco", 122_218, 80, (10_000, 5000, 117_218), 10_000),
    ],
)
def test_the_parts_have_the_published_sizes(name, photos, labels, sizes, trained_in_gallery):
    split = protocols.named(name).split(collection(photos, labels))
    trained, gallery = {*split.train.ids, *split.validation.ids}, set(split.gallery.ids)
    assert (len(trained), len(split.queries), len(gallery)) == sizes
    assert len(trained & gallery) == trained_in_gallery
    assert (trained | gallery).isdisjoint(split.queries.ids)


def test_nuswide_draws_for_each_label():
    photos = collection(40_000, 21)
    photos.labels[700:, 0], photos.labels[:700, 0] = 0, 1
    photos = rk.data.Collection(photos.ids, photos.paths, photos.labels, photos.label_names)
    with pytest.warns(UserWarning, match="37,900 photos in the gallery, not 193,734"):
        split = protocols.named("nuswide-21").split(photos, validation=0)
    assert split.queries.labels[:, 0].sum() >= 100 and split.train.labels[:, 0].sum() >= 500


def test_published_lists_are_taken_as_they_are():
    train, queries, gallery = (collection(n, 38, f"{n}/") for n in (4000, 1000, 20_000))
    split = protocols.named("mirflickr-standard").split(train, queries, gallery, validation=0)
    assert (split.train.ids, split.gallery.ids) == (train.ids, gallery.ids)


def test_other_data_is_not_passed_off_as_the_protocols():
    with pytest.warns(UserWarning, match="24 labels, not 38; 50 queries, not 1,000"):
        protocols.named("mirflickr-standard").split(collection(9000, 24), 50)
    with pytest.raises(rk.InputError, match="draws 4,000 training photos, and there are 3,000"):
        protocols.named("mirflickr-standard").split(collection(4000, 38))


def test_a_separate_gallery_has_no_say_in_the_epoch():
    split = Split.of(collection(2000, 5), 100, collection(300, 5, "gallery/"))
    assert split.validation_gallery().ids == split.train.ids


def test_published_figures():
    paper = protocols.published("mirflickr", 64)
    assert (paper["c-rcdh", "ndcg"], paper["mdsh", "acg"], len(paper)) == (0.5284, 2.961, 48)
    assert not protocols.published("mirflickr", 20) and not protocols.published(None, 64)
