"""What the labelling tools and photo managers really write."""

import io
import json
import os
import unicodedata
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from PIL import Image

import rcdh_keras as rk
from tests.data.readers import writers
from tests.data.readers.writers import bag, jpeg, put, with_photos, xmp

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def read(source, **options):
    photos = rk.data.load(source, **options)
    assert all(map(os.path.isfile, photos.paths))
    return {id: "|".join(sorted(photos.labels_of(row))) for row, id in enumerate(photos.ids)}


def test_keywords_with_the_same_leaf_stay_apart_and_all_fields_count(tmp_path):
    for stem, flat, paths in [
        ("a", ["Paris", "fern"], ["People|Paris", "Plants|moss"]),
        ("b", ["Paris", "Places"], ["Places|Paris"]),
    ]:
        packet = xmp(bag("dc:subject", flat) + bag("lr:hierarchicalSubject", paths))
        put(tmp_path / f"{stem}.jpg", jpeg(xmp=packet.encode()))
    (exif := Image.Exif())[0x9C9E] = "moss; мох\0".encode("utf-16-le")
    put(tmp_path / "c.jpg", jpeg(exif=exif))
    with pytest.warns(UserWarning, match="kept apart: People/Paris, Places/Paris"):
        found = read(tmp_path)
    assert list(found.values()) == ["People/Paris|fern|moss", "Places|Places/Paris", "moss|мох"]


def test_iptc_follows_the_encoding(tmp_path):
    file = writers.iptc(tmp_path, {"a": ["moh"]}) / "a.jpg"
    file.write_bytes(file.read_bytes().replace(b"moh", "мох".encode("cp1251")))
    assert read(tmp_path, encoding="cp1251") == {"a.jpg": "мох"}
    with pytest.warns(UserWarning, match="--encoding"):
        read(tmp_path)


def test_label_studios_questions_taxonomies_and_skipped_tasks(tmp_path):
    def task(stem, question="", cancelled=False, **value):
        done = {"result": [{"from_name": question, "value": value}], "was_cancelled": cancelled}
        return {"data": {"image": f"{stem}.jpg"}, "annotations": [done] * bool(question)}

    tasks = [
        task("a", "kind", taxonomy=[["Plant", "Other"], ["Plant", "Fern"]]),
        task("b", "kind", taxonomy=[["Animal", "Other"]]),
        task("c", "sky", choices=["Grey"]),
        task("d", "wall", choices=["Grey"]),
        task("e", "wall", choices=[]),
        task("f", "wall", cancelled=True, choices=["Red"]),
        task("g"),
    ]
    file = put(with_photos(tmp_path, "abcdefg") / "export.json", tasks)
    due = ["Fern|Plant/Other", "Animal/Other", "sky/Grey", "wall/Grey", "", "", ""]
    assert list(read(file).values()) == due
    assert rk.data.load(file).unstated == rk.data.load(tmp_path).unstated == {"f.jpg", "g.jpg"}
    rows = [["annotation_id", "image", "lead_time", "sky", "wall"], [1, "a.jpg", 2.5, "Grey", ""]]
    rows += [[2, "b.jpg", 2.5, "Blue", "Grey"], ["", "c.jpg", "", "", ""]]
    photos = rk.data.load(put(file, writers.as_csv(rows)), label_columns=["sky", "wall"])
    assert photos.label_names == ["Blue", "sky/Grey", "wall/Grey"] and photos.unstated == {"c.jpg"}


def test_cocos_categories_of_one_name_stay_apart(tmp_path):
    document = writers._coco({"a": ["animal"], "b": ["device"]})
    for category in document["categories"]:
        category |= {"supercategory": category["name"], "name": "mouse"}
    found = read(put(with_photos(tmp_path, "ab") / "coco.json", document))
    assert found == {"a.jpg": "animal/mouse", "b.jpg": "device/mouse"}


def test_cvats_subsets_and_tasks_with_the_same_names(tmp_path):
    images = [
        f'<image name="a.jpg" subset="{subset}" task_id="{label}"><tag label="{label}"/></image>'
        for subset, label in (("Train", "fern"), ("Test", "moss"))
    ]
    for subset in ("Train", "Test"):
        with_photos(tmp_path / "images" / subset, "a")
    file = put(
        tmp_path / "annotations.xml", text := f"<annotations>{''.join(images)}</annotations>"
    )
    assert read(file) == {"Train/a.jpg": "fern", "Test/a.jpg": "moss"}
    with pytest.raises(rk.InputError, match="two tasks"):
        read(put(file, text.replace("Test", "Train")))


def test_paths_that_differ_only_in_accent_form(tmp_path):
    composed, split = (tmp_path / unicodedata.normalize(form, "café") for form in ("NFC", "NFD"))
    with_photos(composed, "a"), with_photos(split, "b"), with_photos(tmp_path / "moss", "c")
    assert read(tmp_path) == {"café/a.jpg": "café", "café/b.jpg": "café", "moss/c.jpg": "moss"}
    put(split / "a.jpg", jpeg("another"))
    for source in (tmp_path, put(tmp_path.with_suffix(".csv"), f"image,label\n{composed}/a.jpg,x")):
        with pytest.raises(rk.InputError, match="Rename one"):
            read(source)


def test_the_vgg_image_annotators_exports(tmp_path):
    answers = {
        "a": [{"plant": "fern"}, {"plant": "moss", "on": {"wall": True}}],
        "b": [],
        "c": [{"plant": "reed"}],
    }
    shape, due = (
        {"name": "rect", "x": 12},
        {"a.jpg": "fern|moss|wall", "b.jpg": "", "c.jpg": "reed"},
    )
    header = "filename,file_size,file_attributes,region_count,region_id,region_shape_attributes"
    rows = [
        [f"{stem}.jpg", 633, "{}", len(own), at, json.dumps(shape), json.dumps(answer)]
        for stem, own in answers.items()
        for at, answer in enumerate(own or [{}])
    ]
    document = {
        f"{stem}.jpg633": {
            "filename": f"{stem}.jpg",
            "size": 633,
            "regions": [{"shape_attributes": shape, "region_attributes": one} for one in own],
            "file_attributes": {},
        }
        for stem, own in answers.items()
    }
    project = {"_via_settings": {}, "_via_img_metadata": document}
    for content in (f"{header},region_attributes\n{writers.as_csv(rows)}", document, project):
        assert read(put(with_photos(tmp_path, answers) / "via", content)) == due


@pytest.mark.parametrize(
    "document",
    [
        {"classes": None, "labels": {"a": ["fern", "moss"], "b": "moss", "c": None}},
        {"labels": {"a": [{"label": "fern"}, {"label": "moss"}], "b": {"label": "moss"}, "c": []}},
        {
            "classes": ["moss", "fern"],
            "labels": {"a": [{"label": 0}, {"label": 1}], "b": [{"label": 0}], "c": None},
        },
    ],
)
def test_fiftyones_exports(document, tmp_path):
    with_photos(tmp_path / "data", "abc")
    assert read(put(tmp_path / "labels.json", document)) == {"a": "fern|moss", "b": "moss", "c": ""}


def test_one_file_for_each_channel_is_named_as_the_cause(tmp_path):
    with_photos(tmp_path / "train", [f"{id}_{hue}" for id in "ab" for hue in ("red", "blue")])
    photos = rk.data.load(put(tmp_path / "train.csv", "Id,Target\na,0 1\nb,1"))
    with pytest.raises(rk.InputError, match=r"one file for each channel.*a.png.*--vectors"):
        photos.readable()


@pytest.mark.parametrize("format", ["mapping.json", "coco.json", "label-studio.json"])
def test_a_trailing_comma_is_found_on_its_line(format, tmp_path):
    file = writers.WRITERS[format](tmp_path, {"a": ["fern"], "b": ["reed", "moss"]})
    lines = json.dumps(json.loads(file.read_text()), indent=1).split("\n")
    at = next(at for at, line in enumerate(lines) if line.endswith('"moss"'))
    lines[at] += ","
    with pytest.raises(rk.InputError, match=f"line {at + 1}: .*Remove the comma"):
        read(put(file, "\n".join(lines)))


def test_tags_in_text_files_follow_the_rules_of_a_cell(tmp_path):
    def tagged(*texts, **options):
        for stem, text in zip("abc", texts, strict=True):
            put(with_photos(tmp_path, stem) / f"{stem}.txt", text)
        return list(read(tmp_path, **options).values())

    assert tagged("fern moss", "moss wet_rock", "fern") == ["fern|moss", "moss|wet_rock", "fern"]
    assert tagged("old wall\nfern", "old tree", "") == ["fern|old wall", "old tree", ""]
    assert tagged("['a b', 'c']", "c", "nan") == ["a b|c", "c", ""]
    with pytest.raises(rk.InputError, match="--separator"):
        tagged("fern, ;)", "moss", "")
    assert tagged("fern, ;)", "moss", "", separator=",") == [";)|fern", "moss", ""]


def test_hugging_faces_parquet_has_names_and_photos_inside(tmp_path):
    classes = {"_type": "ClassLabel", "names": ["tench, Tinca tinca", "moss"]}

    def shard(name, feature, *rows):
        records = [{"image": {"bytes": jpeg(str(n)), "path": p}, "label": n} for p, n in rows]
        info = {"huggingface": json.dumps({"info": {"features": {"label": feature}}})}
        pq.write_table(pa.Table.from_pylist(records, metadata=info), file := io.BytesIO())
        return put(tmp_path / "data" / f"{name}.parquet", file.getvalue())

    first = shard("train", classes, ("../a.jpg", 0), ("b.jpg", 1), ("c.jpg", -1))
    assert read(first) == {"../a.jpg": "tench, Tinca tinca", "b.jpg": "moss", "c.jpg": ""}
    stored = [Path(path).read_bytes() for path in rk.data.load(first).paths[:2]]
    assert stored == [jpeg("0"), jpeg("1")]
    shard("test", {"_type": "List", "feature": classes}, (None, [1, 0]), (None, [1]))
    found = read(tmp_path)
    assert len(found) == 5 and found["test/0.jpg"] == "moss|tench, Tinca tinca"
    assert not (tmp_path / "a.jpg").exists()


@pytest.fixture
def plants(tmp_path):
    """Beside another data set and a run's pictures."""
    for name, photo, line in [
        ("plants", "train/a", "0 .5 .5 .2 .2"),
        ("plants", "val/b", "1 .5 .5 .2 .2"),
        ("cars", "train/x", "0 .5 .5 .2 .2"),
    ]:
        put(tmp_path / f"datasets/{name}/images/{photo}.jpg", jpeg())
        put(tmp_path / f"datasets/{name}/labels/{photo}.txt", line)
    put(tmp_path / "datasets/plants/val.txt", "./images/val/b.jpg\n")
    put(tmp_path / "runs/results.jpg", jpeg())
    return tmp_path


@pytest.mark.parametrize(
    ("place", "splits"),
    [
        (".", "path: datasets/plants\ntrain: images/train\nval: val.txt\ntest:"),
        (".", "path: plants\ntrain: [images/train, images/val]"),
        ("configs", "path: ../datasets/plants\ntrain: images/train\nval: images/val"),
        ("datasets/plants", "train: ../images/train\nval: ../images/val\ntest: ../images/test"),
        ("datasets/plants", "path: /content/x\ntrain: /content/x/images/train\nval: images/val"),
    ],
)
def test_yolo_follows_its_data_file(place, splits, plants):
    file = put(plants / place / "set.yaml", f"{splits}\nnames: [fern, moss]")
    for source in (file, plants):
        assert [(id[-5], own) for id, own in read(source).items()] == [("a", "fern"), ("b", "moss")]
    assert list(read(put(file, f"{splits}\nnc: 2")).values()) == ["0", "1"]


def test_one_splits_folder_takes_only_its_own_sets_names(plants):
    put(plants / "datasets/plants/p.yaml", "train: images/train\nnames: [fern, moss]")
    put(plants / "datasets/data.yaml", "path: plants\ntrain: images/train\nnames: [fern, moss]")
    assert read(plants / "datasets/plants/images/val") == {"b.jpg": "moss"}
    assert read(plants / "datasets/cars/images/train") == {"x.jpg": "0"}
    with pytest.raises(rk.InputError, match="Set `path`"):
        read(put(plants / "lost.yaml", "path: /gone\ntrain: images/train\nnames: [fern]"))
