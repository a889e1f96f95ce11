import os

import numpy as np
import pytest

import rcdh_keras as rk
from rcdh_keras.data import Collection, loaders, match_labels, pipeline
from tests import samples


def collection(names, *labels):
    ids = [f"{row}.jpg" for row in range(len(labels))]
    return Collection(ids, ids, np.array(labels), list(names))


def test_split_is_seeded_and_complete(photos):
    gallery, queries = photos.split(queries=20, seed=1)
    assert len(queries) == 20 and sorted(gallery.ids + queries.ids) == photos.ids
    assert photos.split(20, seed=1)[1].ids == queries.ids != photos.split(20, seed=2)[1].ids
    with pytest.raises(ValueError, match="120 of 120"):
        photos.split(120)


def test_labels_are_matched_by_name():
    with pytest.warns(UserWarning, match="owl"):
        queries, gallery = match_labels(
            collection(["owl", "dog"], [1, 1]), collection(["dog", "cat"], [1, 0])
        )
    assert queries.label_names == gallery.label_names == ["dog", "cat", "owl"]
    assert (queries.labels.tolist(), gallery.labels.tolist()) == ([[1, 0, 1]], [[1, 0, 0]])
    with pytest.raises(ValueError, match="share no name"):
        match_labels(collection(["Hund"], [1]), gallery)
    unnamed = collection(["column_0", "column_1", "column_2"], [1, 0, 0])
    with pytest.raises(ValueError, match="1 label columns and the other 3"):
        match_labels(collection(["column_0"], [1]), unnamed)
    for sides in ((unnamed, gallery), (gallery, unnamed)):
        with pytest.raises(ValueError, match="One file names its labels"):
            match_labels(*sides)


def test_a_saved_collection_reads_back(tmp_path):
    odd = collection(['a, "b"', "c|d; é"], [1, 1], [0, 0])
    odd.save(tmp_path / "saved.csv")
    again = rk.data.load(tmp_path / "saved.csv")
    assert again.label_names == odd.label_names and again.labels.tolist() == odd.labels.tolist()


def test_bad_photos_are_skipped_and_shift_no_label(tmp_path):
    photos = rk.data.load(samples.write_photos(tmp_path, 8))
    expected = next(iter(photos.subset([0, 2, 4, 6, 7]).to_dataset(image_size=32)))
    os.remove(photos.paths[1])
    os.truncate(photos.paths[3], 0)
    os.truncate(photos.paths[5], 900)
    with pytest.raises(ValueError, match=r"3 of 8 photos cannot be read"):
        photos.readable(strict=True)
    with pytest.warns(
        UserWarning, match=r"(?s)3 of 8.*001.jpg: no such.*003.jpg: .*empty.*005.jpg: .*damaged"
    ):
        batches = photos.to_dataset(image_size=32)
    np.testing.assert_equal(
        [part.numpy() for part in next(iter(batches))], [part.numpy() for part in expected]
    )
    os.remove(photos.paths[0])
    os.truncate(photos.paths[2], 900)
    with pytest.warns(UserWarning, match="Skipped"):
        np.testing.assert_array_equal(next(iter(batches))[1], expected[1][2:])


def test_an_empty_collection_says_so(photos):
    with pytest.raises(ValueError, match="empty"):
        photos.subset([]).to_dataset()


def test_training_batches_differ_between_epochs_but_not_between_runs(photos):
    def epochs():
        batches = photos.to_dataset(50, training=True, image_size=32, augment=True)
        assert len(batches) == 3
        return [np.concatenate([images for images, _ in batches]) for _ in range(2)]

    first, second = epochs()
    assert first.shape == (120, 32, 32, 3) and (first != second).any()
    np.testing.assert_array_equal(epochs(), [first, second])


def test_a_resumed_order_is_the_rest_of_the_whole():
    loader = loaders.Loader(
        lambda rows, random: (np.float32(rows), random.random(1, "f")), ((), ())
    )
    whole, rest = (
        [(rows.numpy().tolist(), float(draw[0])) for rows, draw in batches.take(count)]
        for batches, count in (
            (pipeline.for_a_run(loader, 10, 4, 0, range(first, 3)), 9 - 3 * first)
            for first in (0, 1)
        )
    )
    assert whole[3:] == rest and whole[:3] != whole[3:6]
    assert sorted(row for rows, _ in whole[:3] for row in rows) == list(range(10))
