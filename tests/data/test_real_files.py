import shutil

import numpy as np
import pytest

import rcdh_keras as rk
from tests.data.readers.test_tables import tags

pytestmark = pytest.mark.real_data


def test_the_official_mirflickr_folder_agrees_with_the_lists(real_data):
    folder = real_data / "mirflickr25k"
    official = rk.data.load(folder)
    assert official.labels.shape == (25_000, 38) and (~official.labels.any(1)).sum() == 419
    assert tags(official) == tags(rk.data.load(folder / "query.txt")) | tags(
        rk.data.load(folder / "gallery.txt")
    )


def test_nuswide(real_data):
    folder = real_data / "formats/nuswide"
    photos = rk.data.load(folder)
    assert photos.labels.shape == (107_859, 81) and photos.ids[0] == "actor/0002_174174086.jpg"
    lake = np.loadtxt(folder / "Groundtruth/TrainTestLabels/Labels_lake_Test.txt")
    np.testing.assert_array_equal(photos.labels[:, photos.label_names.index("lake")], lake)


def test_nuswides_corrupt_line_is_named(real_data, tmp_path):
    (tmp_path / "Groundtruth").symlink_to(real_data / "formats/nuswide/Groundtruth")
    shutil.copy(real_data / "formats/nuswide/Concepts81.txt", tmp_path)
    (tmp_path / "ImageList").mkdir()
    (tmp_path / "ImageList/TrainImagelist.txt").write_text(
        "".join(f"a\\{n}.jpg\n" for n in range(161_789))
    )
    with pytest.raises(ValueError, match=r"Labels_lake_Train\.txt, line 78373: found '-1130179'"):
        rk.data.load(tmp_path)


def test_iaprtc12(real_data):
    folder = real_data / "formats/iaprtc12"
    regions = np.concatenate([np.loadtxt(file, int) for file in folder.glob("*/labels.txt")])
    photos = rk.data.load(folder)
    assert photos.labels.shape == (len(set(regions[:, 0])), 276)
    assert photos.labels.sum() == len(np.unique(regions[:, [0, 2]], axis=0))
    assert rk.data.load(folder, top_labels=22, drop_unlabelled=True).num_labels == 22


@pytest.mark.parametrize(
    ("name", "shape"), [("coco", (5000, 80)), ("nuswide_21", (2100, 21)), ("voc2012", (1000, 20))]
)
def test_shared_lists(real_data, name, shape):
    file = real_data / f"formats/lists/{name}.txt"
    expected = np.loadtxt(file, usecols=range(1, shape[1] + 1))
    assert expected.shape == shape
    np.testing.assert_array_equal(rk.data.load(file).labels, expected)
