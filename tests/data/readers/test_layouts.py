"""Folders, COCO, VOC and the paper's three data sets, in miniature."""

import json
import unicodedata

import pytest
from PIL import Image

import rcdh_keras as rk
from tests import samples
from tests.data.readers.test_tables import tags


def write(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder


def test_one_folder_a_label(tmp_path):
    clutter = [
        "cat/._a.jpg",
        "cat/.hidden.jpg",
        "cat/Thumbs.db",
        "cat/notes.txt",
        "__MACOSX/cat/a.jpg",
    ]
    files = {
        "cat/a.jpg": "both",
        "dog/a.jpg": "both",
        "cat/1.JPG": "one",
        "dog/1.JPG": "two",
        "loose.png": "",
    }
    png = {"dog/deep/no_extension": samples.encoded(Image.new("L", (1, 1)), "PNG")}
    write(tmp_path, files | png | dict.fromkeys(clutter, "x"))
    (tmp_path / "dog/loop").symlink_to(tmp_path)
    assert tags(rk.data.load(tmp_path)) == {
        "loose.png": set(),
        "cat/1.JPG": {"cat"},
        "cat/a.jpg": {"cat", "dog"},
        "dog/1.JPG": {"dog"},
        "dog/deep/no_extension": {"dog"},
    }
    plain = rk.data.load(tmp_path, format="photos")
    assert (len(plain), plain.num_labels) == (6, 0)


def test_files_are_found_whatever_their_case_or_accents(tmp_path):
    on_disk = unicodedata.normalize("NFD", "Été/Café.JPG")
    write(tmp_path, {on_disk: "", "l.csv": "image,labels\nété\\café.jpg,a\n"})
    assert rk.data.load(tmp_path / "l.csv").paths == [str(tmp_path / on_disk)]


def test_coco(tmp_path):
    document = {
        "images": [{"id": 7, "file_name": "7.jpg"}, {"id": 9, "file_name": "9.jpg"}],
        "annotations": [
            {"image_id": 7, "category_id": c, "segmentation": [[1, 2]]} for c in (3, 90, 3)
        ],
        "categories": [{"id": 90, "name": "traffic light"}, {"id": 3, "name": "car"}],
    }
    name = "annotations/instances_val2017.json"
    photos = rk.data.load(write(tmp_path, {name: json.dumps(document), "val2017/7.jpg": ""}) / name)
    assert tags(photos) == {"7.jpg": {"car", "traffic light"}, "9.jpg": set()}
    assert photos.paths[0] == str(tmp_path / "val2017/7.jpg")
    document["annotations"][0]["category_id"] = 4
    with pytest.raises(ValueError, match="category_id 4"):
        rk.data.load(write(tmp_path, {name: json.dumps(document)}) / name)


@pytest.mark.parametrize("source", [".", "Annotations", "Annotations/a.xml"])
def test_voc(tmp_path, source):
    xml = (
        '<?xml version="1.0" encoding="ISO-8859-1"?><annotation><filename>a.jpg</filename>'
        "<object><name>person</name><part><name>head</name></part></object>"
        "<object><name>vélo</name></object></annotation>"
    )
    write(tmp_path, {"Annotations/a.xml": xml.encode("latin-1"), "JPEGImages/a.jpg": ""})
    photos = rk.data.load(tmp_path / source)
    assert tags(photos) == {"a.jpg": {"person", "vélo"}} and photos.paths == [
        str(tmp_path / "JPEGImages/a.jpg")
    ]


def test_voc_refuses_entities(tmp_path):
    write(tmp_path, {"a.xml": '<!DOCTYPE a [<!ENTITY b "c">]><annotation>&b;</annotation>'})
    with pytest.raises(ValueError, match=r"a\.xml: not valid XML"):
        rk.data.load(tmp_path)


def test_mirflickr(tmp_path):
    lists = {"sky.txt": "1\r\n10\r\n", "sky_r1.txt": "10\r\n", "README.txt": "Words."}
    write(tmp_path / "mirflickr25k_annotations_v080", lists)
    write(tmp_path / "mirflickr", {f"im{number}.jpg": "" for number in (1, 2, 10)})
    assert list(tags(rk.data.load(tmp_path)).items()) == [
        ("mirflickr/im1.jpg", {"sky"}),
        ("mirflickr/im2.jpg", set()),
        ("mirflickr/im10.jpg", {"sky", "sky_r1"}),
    ]


def test_nuswide(tmp_path):
    files = {
        "Concepts81.txt": "sky\r\nlake\r\n",
        "ImageList/Imagelist.txt": "C:\\ImageData\\Flickr\\actor\\1.jpg\nactor\\2.jpg\n",
        "Groundtruth/AllLabels/Labels_sky.txt": "1\n1\n",
        "Groundtruth/AllLabels/Labels_lake.txt": "0\n1\n",
    }
    assert tags(rk.data.load(write(tmp_path, files))) == {
        "actor/1.jpg": {"sky"},
        "actor/2.jpg": {"sky", "lake"},
    }
    with pytest.raises(rk.InputError, match="names no concept"):
        rk.data.load(write(tmp_path, {"Concepts81.txt": ""}))


def test_iaprtc12_with_the_papers_filters(tmp_path):
    files = {
        "wlist.txt": "1\tsky\n2\tman\n3\tsea\n",
        "00/labels.txt": "5\t1\t2\n5\t2\t2\n5\t3\t2\n6\t1\t1\n7\t1\t1\n7\t2\t3\n",
    }
    assert tags(rk.data.load(write(tmp_path, files)))["00/images/7.jpg"] == {"sky", "sea"}
    kept = rk.data.load(tmp_path, top_labels=1, drop_unlabelled=True)
    assert tags(kept) == {"00/images/6.jpg": {"sky"}, "00/images/7.jpg": {"sky"}}
