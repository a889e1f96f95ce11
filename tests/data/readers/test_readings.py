"""Files that could be misread: each is read rightly, or refused with advice that leads there."""

import json
import shlex
from unittest import mock

import pytest

import rcdh_keras as rk
from tests.data.readers.test_layouts import write
from tests.data.readers.writers import bag, jpeg, xmp
from tests.samples import rcdh

A_AND_B = {"a.jpg": "ant bee", "b.jpg": "bee"}
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def read(source, **options):
    return as_text(rk.data.load(source, **options))


def as_text(photos):
    return {id: " ".join(sorted(photos.labels_of(row))) for row, id in enumerate(photos.ids)}


def file_of(folder, text):
    return write(folder, {"labels.txt": text.replace(" / ", "\n")}) / "labels.txt"


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2 / ant bee / a.jpg  1  1 / b.jpg -1  1", A_AND_B),
        ("ant,bee / a.jpg,1,1 / b.jpg,0,1", A_AND_B),
        (
            "image,label,present / a.jpg,ant,yes / a.jpg,bee,yes / b.jpg,ant,no / b.jpg,bee,yes",
            A_AND_B,
        ),
        ("image,ant,bee,train,test / a.jpg,1,1,1,0 / b.jpg,0,1,0,1", A_AND_B),
        (
            "image,car,train,is_valid / a.jpg,1,1,1 / b.jpg,1,0,0",
            {"a.jpg": "car train", "b.jpg": "car"},
        ),
        ("image,ant,bee,labels / a.jpg,1,1,ant|bee / b.jpg,0,1,bee", A_AND_B),
        ("image,class_id,class / a.jpg,0,ant / a.jpg,1,bee / b.jpg,1,bee", A_AND_B),
        ("a.jpg,ant|bee,train / b.jpg,bee,test", A_AND_B),
        ("a.jpg 1 2 30 40 ant / a.jpg 5 6 70 80 bee / b.jpg 1 2 33 44 bee", A_AND_B),
        ('{"ant": ["a.jpg"], "bee": ["a.jpg", "b.jpg"]}', A_AND_B),
        ('{"a.jpg": {"ant": 1, "bee": 1}, "b.jpg": {"ant": 0, "bee": 1}}', A_AND_B),
        (
            '{"image": {"0": "a.jpg", "1": "b.jpg"}, "tags": {"0": ["ant", "bee"], "1": ["bee"]}}',
            A_AND_B,
        ),
        (
            '[{"image": "a.jpg", "choice": {"choices": ["ant", "bee"]}}, '
            '{"image": "b.jpg", "choice": "bee"}]',
            A_AND_B,
        ),
        ("image,labels / a.jpg,ant / b.jpg,nan", {"a.jpg": "ant", "b.jpg": ""}),
        ("image,ant,bee,n_labels,has_label / a.jpg,1,1,2,1 / b.jpg,0,1,1,1", A_AND_B),
        ('{"classes": ["ant", "bee"], "labels": {"a.jpg": [0, 1], "b.jpg": 1}}', A_AND_B),
        (
            "image,label / a.jpg,positive / b.jpg,negative",
            {"a.jpg": "positive", "b.jpg": "negative"},
        ),
        ("a.jpg 0 / b.jpg 1", {"a.jpg": "0", "b.jpg": "1"}),
        ("path class / a.jpg 0 / b.jpg 7", {"a.jpg": "0", "b.jpg": "7"}),
        ("a.jpg 0 1 / b.jpg 4 / c.jpg 2 17 4", {"a.jpg": "0 1", "b.jpg": "4", "c.jpg": "17 2 4"}),
        ("a.jpg 1,2,30,40,0 5,6,70,80,3 / b.jpg 1,2,3,4,3", {"a.jpg": "0 3", "b.jpg": "3"}),
        ("a.jpg sea lion / b.jpg ant", {"a.jpg": "sea lion", "b.jpg": "ant"}),
        ("a\t1\t0 / b\t0\t1", {"a": "column_0", "b": "column_1"}),
        (
            "image,y / a.jpg,[1. 0. 0.] / b.jpg,[0. 0. 1.]",
            {"a.jpg": "column_0", "b.jpg": "column_2"},
        ),
        (
            '{"a.jpg": ["1", "0", "0"], "b.jpg": ["0", "0", "1"]}',
            {"a.jpg": "column_0", "b.jpg": "column_2"},
        ),
        (
            "image,y / a.jpg,['1.0' '0.0' '0.0'] / b.jpg,['0.0' '0.0' '1.0']",
            {"a.jpg": "column_0", "b.jpg": "column_2"},
        ),
        ('{"a.jpg": ["0", "1"], "b.jpg": ["1"]}', {"a.jpg": "0 1", "b.jpg": "1"}),
        ('{"a.jpg": ["yes", "yes"], "b.jpg": ["no", "yes"]}', {"a.jpg": "yes", "b.jpg": "no yes"}),
        ("image,labels / a.jpg,100 / b.jpg,001", {"a.jpg": "column_0", "b.jpg": "column_2"}),
        ("image,labels / a.jpg,100 / b.jpg,101", {"a.jpg": "100", "b.jpg": "101"}),
        ("image,labels / a.jpg,[0 1] / b.jpg,[1]", {"a.jpg": "0 1", "b.jpg": "1"}),
    ],
)
def test_is_read_rightly(text, expected, tmp_path):
    assert read(file_of(tmp_path, text)) == expected


def test_a_label_without_a_name_is_refused(tmp_path):
    document = {
        "images": [{"id": 1, "file_name": "a.jpg"}],
        "categories": [{"id": 1, "name": ""}, {"id": 2, "name": "ant"}],
        "annotations": [{"image_id": 1, "category_id": number} for number in (1, 2)],
    }
    with pytest.raises(rk.InputError, match="--drop-label ''"):
        read(file := file_of(tmp_path, json.dumps(document)))
    assert read(file, drop_labels=[""]) == {"a.jpg": "ant"}


UNCERTAIN = "image,site,ant,bee / a.jpg,north,1.0,-1.0 / b.jpg,south,,1.0"
RIVALS = "image,ant,bee,label,target / a.jpg,1,1,ant,5 / b.jpg,0,1,wasp,6"
VERDICT = "image,label,ok / a.jpg,ant,1 / a.jpg,bee,1 / b.jpg,ant,0 / b.jpg,bee,1"
SCORES = "image,label,score / a.jpg,ant,0.9 / a.jpg,bee,1 / b.jpg,ant,0.2 / b.jpg,bee,0.5"


@pytest.mark.parametrize(
    ("text", "advice", "value", "expected"),
    [
        (UNCERTAIN, "--uncertain present", "", A_AND_B),
        (UNCERTAIN, "--uncertain absent", "", {"a.jpg": "ant", "b.jpg": "bee"}),
        (UNCERTAIN, "--uncertain drop", "", {"b.jpg": "bee"}),
        (RIVALS, "--label-column label", "", {"a.jpg": "ant", "b.jpg": "wasp"}),
        (RIVALS, "--ignore-column label --ignore-column target", "", A_AND_B),
        (VERDICT, "--presence-column ok", "", A_AND_B),
        (VERDICT, "--ignore-column ok", "", {"a.jpg": "ant bee", "b.jpg": "ant bee"}),
        (
            VERDICT.replace("label,ok", "kind,label"),
            "--label-column kind --presence-column label",
            "",
            A_AND_B,
        ),
        (
            VERDICT.replace("ok", "status").replace("1", "Accepted").replace("0", "Rejected"),
            "--presence-column status",
            "",
            A_AND_B,
        ),
        (SCORES, "--min-confidence", "0.5", A_AND_B),
        (
            "image,label,confidence / a.jpg,ant,1 / a.jpg,bee,(1) / b.jpg,ant,(1) / b.jpg,bee,(1)",
            "--ignore-column confidence",
            "",
            {"a.jpg": "ant bee", "b.jpg": "ant bee"},
        ),
        ("image,ant,bee / a.jpg,0.7,0.9 / b.jpg,0.1,0.6", "--min-confidence", "0.5", A_AND_B),
        (
            "image,ant,bee / a.jpg,1,2 / b.jpg,0,1 / c.jpg,0,0",
            "--min-confidence",
            "1",
            A_AND_B | {"c.jpg": ""},
        ),
        ("image,ant,bee,train / a.jpg,1,1,1 / b.jpg,0,1,0", "--ignore-column train", "", A_AND_B),
        (
            "image,bee,train / a.jpg,0,1 / b.jpg,1,0",
            "--trust-labels",
            "",
            {"a.jpg": "train", "b.jpg": "bee"},
        ),
        ("image,who,what / a.jpg,ann,ant|bee / b.jpg,bo,bee", "--label-column what", "", A_AND_B),
        ("a.jpg,10,20,30,40,1 / a.jpg,11,21,31,41,0", "--label-column 6", "", {"a.jpg": "0 1"}),
        ("a,ant|bee / b,bee", "--image-column", "1", {"a": "ant bee", "b": "bee"}),
        ("a.jpg 3 / b.jpg -1", "--drop-label -1", "", {"a.jpg": "3", "b.jpg": ""}),
        (
            "image,label / a.jpg,0.5 / b.jpg,2.8",
            "--trust-labels",
            "",
            {"a.jpg": "0.5", "b.jpg": "2.8"},
        ),
    ],
)
def test_following_the_advice_gives_the_right_labels(text, advice, value, expected, tmp_path):
    file = file_of(write(tmp_path, dict.fromkeys(["a.jpg", "b.jpg"], jpeg())), text)
    refused = rcdh("inspect", file)
    assert refused.status == 2 and advice in refused.err, refused
    loaded = []
    with mock.patch("rcdh_keras.cli.evaluation.describe", loaded.append):
        assert rcdh("inspect", file, *shlex.split(f"{advice} {value}")).status == 0
    assert as_text(loaded[0]) == expected


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        ({"l.csv": "image,labels\na.jpg,0.31\nb.jpg,12.5"}, "a measurement"),
        (
            {"l.csv": "image,labels\na.jpg,ant|120|44|301|97\nb.jpg,bee|18|251|77|410"},
            "a measurement",
        ),
        ({"l.csv": 'image,labels\na.jpg,"x {""kind"": 1, ""b"": 2}"'}, "JSON"),
        ({"l.json": '{"a.jpg": ["train"], "b.jpg": ["ant", "valid"]}'}, "splits"),
        ({"l.csv": "image,label\na.jpg,2024-01-05 10:00\nb.jpg,2024-01-06 11:00"}, "bookkeeping"),
        ({"a.jpg": jpeg(xmp=xmp(bag("dc:subject", ["ant", "is_valid"])).encode())}, "bookkeeping"),
    ],
)
def test_labels_that_are_none_are_caught_in_any_format(files, cause, tmp_path):
    source = write(tmp_path, files) / next(iter(files)).replace("a.jpg", "")
    with pytest.raises(rk.InputError, match=f"look like .*{cause}.*--trust-labels"):
        rk.data.load(source)
    assert rk.data.load(source, trust_labels=True).num_labels


def test_a_few_odd_tags_are_a_vocabularys_own(tmp_path):
    words = ["train", "test", "2.8", "2009", *(f"word{number}" for number in range(30))]
    mapping = {f"{at}.jpg": [words[at % 34], words[at % 7 + 9]] for at in range(200)}
    assert rk.data.load(file_of(tmp_path, json.dumps(mapping))).num_labels == 34


def photos_at(folder, *names):
    return write(folder, {name: jpeg(name) for name in names})


@pytest.mark.parametrize(
    ("names", "labels"),
    [
        (["car/a.jpg", "train/b.jpg"], ["car", "train"]),
        (["ant/train/a.jpg", "bee/test/b.jpg"], ["ant", "bee"]),
        (["test/a.jpg", "train/bee/b.jpg"], ["", "bee"]),
        (["set/images/Training/ant/a.jpg", "set/images/val2017/bee/b.jpg"], ["ant", "bee"]),
        (["train/images/a.jpg", "valid/images/b.jpg"], ["", ""]),
        (["ant/a.jpg"], ["ant"]),
    ],
)
def test_levels_that_are_not_labels(names, labels, tmp_path):
    assert read(photos_at(tmp_path, *names)) == dict(zip(names, labels, strict=True))


def test_a_folder_with_two_meanings_is_refused(tmp_path):
    photos_at(tmp_path, "ant/a.jpg", "bee/b.jpg")
    write(tmp_path, {"ant/a.txt": "red", "bee/b.txt": "gold"})
    with pytest.raises(rk.InputError, match="--format folders or --format sidecars"):
        read(tmp_path)
    assert list(read(tmp_path, format="sidecars").values()) == ["red", "gold"]
    write(tmp_path, {"one.csv": "image,label\na.jpg,x", "two.csv": "image,label\nb.jpg,y"})
    with pytest.raises(rk.InputError, match=r"several label files: one\.csv, two\.csv"):
        read(tmp_path)
    write(tmp_path, {"one.csv": "image,who,what\na.jpg,ann,x"})
    with pytest.raises(rk.InputError, match=r"one\.csv.*--label-column what.*--format folders"):
        read(tmp_path)
    assert list(read(tmp_path, format="folders").values()) == ["ant", "bee"]


def test_what_else_lies_in_a_folder_gives_no_labels(tmp_path):
    others = {"a.txt": "A small ant walks over a green leaf.", "train.txt": "a.jpg\nb.jpg"}
    others |= {"b.jpg.json": '{"title": "b.jpg", "views": 3}', "log.csv": "epoch,loss\n1,0.5"}
    assert read(write(photos_at(tmp_path, "a.jpg", "b.jpg"), others)) == {"a.jpg": "", "b.jpg": ""}


def test_photos_that_a_folders_file_lacks_are_kept_and_named(tmp_path):
    write(photos_at(tmp_path, "a.jpg", "b.jpg"), {"labels.csv": "image,label\na.jpg,ant"})
    with pytest.warns(UserWarning, match=r"does not list 1 photos.*b\.jpg"):
        assert read(tmp_path) == {"a.jpg": "ant", "b.jpg": ""}


def test_a_name_that_fits_two_files_gets_neither(tmp_path):
    photos_at(tmp_path, "x/a.jpg", "y/a.jpg", "y/b.jpg")
    with pytest.warns(UserWarning, match=r"x/a\.jpg or y/a\.jpg.*--images"):
        photos = rk.data.load(file_of(tmp_path, "a.jpg,ant / b.jpg,bee"))
    assert photos.paths == [str(tmp_path / "a.jpg"), str(tmp_path / "y/b.jpg")]


def test_inspect_shows_the_reading_and_fails_without_photos(tmp_path):
    file = file_of(tmp_path, "image,ant,bee,fold / a.jpg,1,1,0 / b.jpg,0,1,1")
    shown = rcdh("inspect", file)
    assert shown.status == 2 and "None of the 2 photos" in shown.err
    assert shown.out.startswith(
        "Read as csv: photos in column image; labels in a column for each of ant, bee (1 is "
        "present); passed over: fold.\n  a.jpg: ant, bee\n  b.jpg: bee\n"
    )


@pytest.mark.parametrize(("text", "labels"), [("ant, bee", "ant bee"), ("3 .5 .5 .1 .1", "3")])
def test_a_text_file_beside_a_photo_may_end_in_capitals(text, labels, tmp_path):
    assert read(write(tmp_path, {"a.JPG": jpeg(), "a.TXT": text})) == {"a.JPG": labels}


def test_one_damaged_file_of_tags_is_named(tmp_path):
    write(tmp_path, {"a.jpg": jpeg(), "a.txt": "ant", "b.jpg": jpeg(), "b.txt": "big red bee\0"})
    with pytest.raises(rk.InputError, match=r"b\.txt is not a text file"):
        read(tmp_path)
