"""Label files and folders with unusual marks, names and neighbours."""

# ruff: noqa: RUF001

import csv
import json
import os

import pytest

import rcdh_keras as rk
from tests.data.readers.test_photo_tools import FERN, labels_in
from tests.data.readers.writers import jpeg, put

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture
def two(tmp_path):
    put(tmp_path / "a.jpg", jpeg("a")), put(tmp_path / "b.jpg", jpeg("b"))
    return tmp_path


@pytest.mark.parametrize(
    "cell", ["猫，狗", "猫、狗", "猫；狗", "猫｜狗", "[猫，狗]", '"猫, 狗，猫"']
)
def test_wide_marks_separate(cell, two):
    file = put(two / "labels.csv", f"image,labels\na.jpg,{cell}\nb.jpg,狗\n")
    assert labels_in(file) == {"a.jpg": {"猫", "狗"}, "b.jpg": {"狗"}}


def test_one_tag_a_line_keeps_its_comma(two):
    put(two / "a.txt", "Paris, France\nfern\n"), put(two / "b.txt", "fern\nmoss")
    assert labels_in(two) == {"a.jpg": {"Paris, France", "fern"}, "b.jpg": {"fern", "moss"}}
    put(two / "a.txt", "reed, moss\nfern, moss\n"), put(two / "b.txt", "fern")
    assert labels_in(two)["a.jpg"] == {"reed", "moss", "fern"}


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("labels.csv", "attribute_id,attribute_name\n2,reed\n0,fern\n1,moss\n"),
        ("labels.csv", "Report\n\nid,name,checked,\n0.0,fern,x,\n1.0,moss,x,\n2.0,reed,x,\n"),
        ("classes.txt", "fern\nmoss\nreed\n"),
        ("class_names.txt", "0 fern\n1 moss\n2 reed\n"),
        ("categories.csv", "name;id\nfern;0\nmoss;1\nreed;2\n"),
        ("label_num_to_name.json", '{"0": "fern", "1": "moss", "2": "reed"}'),
        ("label_map.json", '{"fern": 0, "moss": 1, "reed": 2}'),
    ],
)
def test_class_numbers_get_the_names_beside_them(name, content, two):
    put(two / name, content)
    file = put(two / "train.csv", "id,labels\na.jpg,0 2\nb.jpg,1\n")
    assert labels_in(file) == labels_in(two) == {"a.jpg": {"fern", "reed"}, "b.jpg": {"moss"}}
    put(file, "id,labels\na.jpg,0 7\nb.jpg,1\n")
    with pytest.warns(UserWarning, match="stay numbers"):
        assert labels_in(file)["a.jpg"] == {"0", "7"}


def test_google_takeout(tmp_path):
    top, about = tmp_path / "Takeout/Google Photos", {"title": "a.jpg", "photoTakenTime": {}}
    for album, json_name in (("Photos from 2017", "a.jpg.supplemental-me"), ("Rome", "a.jpg(1)")):
        put(top / album / "a.jpg", jpeg(album))
        put(top / album / f"{json_name}.json", json.dumps(about))
    (
        put(top / "Rome/Metadaten.json", '{"title": "Rome"}'),
        put(top / "print-subscriptions.json", "[]"),
    )
    assert [*labels_in(tmp_path).values()] == [set(), {"Rome"}]


@pytest.mark.parametrize("end", [".txt", ".xmp"])
def test_a_name_too_long_for_a_sidecar(end, tmp_path):
    put(tmp_path / "a.jpg", jpeg()), put(tmp_path / f"{'n' * 251}.jpg", jpeg())
    put(tmp_path / f"a{end}", "fern, moss" if end == ".txt" else FERN)
    assert [*map(bool, labels_in(tmp_path).values())] == [True, False]


@pytest.mark.parametrize(
    "name",
    [
        b"a\\b.jpg",
        b"a\\b/c\\d.jpg",
        "表/予定.jpg".encode("cp932"),
        b"caf\xe9.jpg",
        "é/".encode() + b"\xe9.jpg",
    ],
)
def test_odd_names_are_found_and_our_csv_of_them_is_read(name, tmp_path):
    file = put(tmp_path / "set" / os.fsdecode(name), jpeg())
    (photos := rk.data.load(tmp_path / "set", format="photos")).save(tmp_path / "all.csv")
    photos.save(tmp_path / "set/near.csv", relative=True)
    for source in (tmp_path / "all.csv", tmp_path / "set/near.csv"):
        assert source.read_text("utf-8") and rk.data.load(source).paths == photos.paths == [
            str(file)
        ]


def test_no_cell_is_a_formula_and_each_comes_back(tmp_path):
    names = ["=1+1", "-a", "@b", "'=c", "'d"]
    paths = [str(put(tmp_path / f"{name}.jpg", jpeg(name))) for name in names]
    labels = [[name == other for other in names] for name in names]
    rk.data.Collection(names, paths, labels, names).save(tmp_path / "out.csv", relative=True)
    cells = [cell for row in csv.reader((tmp_path / "out.csv").open()) for cell in row]
    assert not [cell for cell in cells if cell[0] in "=+-@"]
    assert labels_in(tmp_path / "out.csv", trust_labels=True) == {f"{n}.jpg": {n} for n in names}
