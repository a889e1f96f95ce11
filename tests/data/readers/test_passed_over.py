"""Every file, folder, column and flag is used or reported, and folders' names come last."""

import csv
import json
import random

import numpy as np
import pytest

import rcdh_keras as rk
from tests.data.readers import writers
from tests.data.readers.test_every_format import by_photo, random_tags
from tests.data.readers.writers import jpeg, put, with_photos
from tests.samples import rcdh

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
STRAYS = {
    "notes.txt": "Call the lab.",
    "budget.csv": "item,cost\nlens,300\n",
    "config.json": {"seed": 1},
    "args.yaml": "epochs: 3",
    "a layout.xml": "<layout/>",
    "clip.mp4": b"\0\0\0 ftypisom",
    ".hidden": "",
    "spare/report.pdf": "%PDF",
    "empty/": "",
    "#recycle/fern/old.jpg": jpeg(),
    "@Recently-Snapshot/GMT-1/p0.jpg": jpeg("p0"),
}


def reported(photos):
    return [name for names in photos.passed_over.values() for name in names]


def add_a_column(file):
    """To the tables that have a header. Returns whether this is one."""
    if file.name in ("lists.csv", "signs.csv", "presence.csv", "named-boxes.csv", "_classes.csv"):
        header, *rows = csv.reader(file.read_text().splitlines())
        return put(file, writers.as_csv([[*header, "lens"], *([*row, "35 mm"] for row in rows)]))
    if file.suffix == ".jsonl":
        records = [json.loads(line) | {"lens": "35 mm"} for line in file.read_text().splitlines()]
        return put(file, "\n".join(map(json.dumps, records)))
    return None


@pytest.mark.parametrize("format", writers.WRITERS)
def test_strays_are_reported_and_change_no_label(format, tmp_path):
    read = 0
    for seed in range(8):
        draw, tags, top = random.Random(f"{format}{seed}"), random_tags(seed), tmp_path / str(seed)
        source = writers.WRITERS[format](top, tags)
        files = sorted(filter(lambda file: file.is_file(), top.rglob("*")))
        due = ["lens" for file in files if seed % 2 and add_a_column(file)]
        for name in draw.sample(list(STRAYS), 3):
            path = draw.choice(files).parent / name
            path.mkdir() if name.endswith("/") else put(path, STRAYS[name])
            due.append("".join(name.partition("/")[:2]))
        try:
            photos = rk.data.load(source)
        except rk.InputError as error:
            assert str(top) in str(error)
            continue
        read += 1
        assert by_photo(photos) == {stem: set(own) for stem, own in tags.items()}, photos.reading
        for name in due:
            assert any(found.endswith(name) for found in reported(photos)), (name, photos.reading)
    assert read >= 2


@pytest.mark.parametrize("format", writers.WRITERS)
def test_nothing_that_was_used_is_reported(format, tmp_path):
    photos = rk.data.load(writers.WRITERS[format](tmp_path, random_tags(0)))
    files = [name for name in reported(photos) if (tmp_path / name).exists()]
    overruled = photos.ids if format == "xmp_sidecars" else ()  # They hold stale keywords.
    assert set(files) - {"README.txt", "ImageSets/Main/train.txt"} == {*overruled}


@pytest.mark.slow
def test_the_commands_say_it(exported, tmp_path):
    folder = with_photos(tmp_path / "set", ["a", "b"])
    for name in "cdefg":
        put(folder / f"{name}.mov", "")
    assert (
        "Passed over, other files: c.mov, d.mov, e.mov, f.mov, g.mov."
        in rcdh("inspect", folder).out
    )
    assert len(json.loads(rcdh("inspect", folder, "--json").out)["passed_over"]["other files"]) == 5
    done = rcdh("index", exported, folder, "--exclude", "B.*", "--out", tmp_path / "index")
    assert "e.mov and 2 more" in done.err and "--exclude: b.jpg" in done.err
    assert "holds 1 photos" in done.out


def test_unlisted_photos_sheets_and_dead_links_are_named(tmp_path):
    file = writers.WRITERS["flags.xlsx"](tmp_path, {"a": ["fern"], "b": ["moss"]})
    book = writers.openpyxl.load_workbook(file)
    book.create_sheet("Second half")
    book.save(with_photos(tmp_path, ["c"]) / file.name)
    (tmp_path / "share").symlink_to(tmp_path / "offline")
    assert rk.data.load(file).passed_over == {
        "sheets": ["Second half"],
        "photos that are not listed": ["c.jpg"],
        "folders and links that cannot be read": ["share"],
    }
    with pytest.warns(UserWarning, match="cannot read share"):
        rk.data.load(tmp_path)


@pytest.mark.parametrize(
    ("format", "options", "flag"),
    [
        ("coco.json", {"min_confidence": 50}, "--min-confidence"),
        ("lists.csv", {"min_confidence": 0.5}, "--min-confidence"),
        ("lists.csv", {"uncertain": "drop"}, "--uncertain"),
        ("flags.tsv", {"separator": "|"}, "--separator"),
        ("voc", {"label_columns": ["name"]}, "--label-column"),
        ("yolo", {"image_column": "path"}, "--image-column"),
        ("sidecars", {"presence_column": "x"}, "--presence-column"),
        ("cvat.xml", {"exclude": ["drafts"]}, "--exclude drafts"),
    ],
)
def test_a_flag_without_effect_is_named(format, options, flag, tmp_path):
    source = writers.WRITERS[format](tmp_path, tags := random_tags(0))
    with pytest.warns(UserWarning, match=f"{flag} had no effect"):
        photos = rk.data.load(source, **options)
    assert by_photo(photos) == {stem: set(own) for stem, own in tags.items()}


def test_min_confidence_asks_for_its_column(tmp_path):
    file = put(tmp_path / "k.csv", "image,keyword,sure_a,sure_b\na.jpg,fern,90,20\na.jpg,car,9,80")
    with pytest.raises(rk.InputError, match="--presence-column sure_a or --presence-column sure_b"):
        rk.data.load(file, min_confidence=50)
    photos = rk.data.load(file, min_confidence=50, presence_column="sure_b")
    assert photos.labels_of(0) == ["car"] and reported(photos) == ["sure_a"]


@pytest.mark.parametrize("pattern", ["drafts", "DRAFTS/", "fern/drafts", "*/b.jpg", "b.*"])
@pytest.mark.parametrize("name", ["", "labels.csv"])
def test_exclude_keeps_the_order_of_vectors(pattern, name, tmp_path):
    ids = ["fern/a.jpg", "fern/drafts/b.jpg", "moss/drafts of old.jpg"]
    for id in ids:
        put(tmp_path / id, jpeg(id))
    if name:
        put(tmp_path / name, "image,labels\n" + "".join(f"{id},{id[:4]}\n" for id in ids))
    vectors = np.eye(3) if name else np.eye(3)[::2]  # A folder lists only what is left.
    photos = rk.data.load(tmp_path / name, exclude=[pattern], vectors=vectors)
    assert photos.ids == ids[::2] and photos.vectors(1).tolist() == [0, 0, 1]
    assert photos.passed_over == {"excluded by --exclude": [ids[1]]}


@pytest.mark.parametrize(
    "name",
    ["#recycle", "$Recycle.Bin", "@Recycle", "RECYCLER", "#snapshot", "@GMT-2024.01.01-00.00"],
)
def test_a_copy_in_a_bin_or_snapshot_does_not_replace_the_photo(name, tmp_path):
    for folder in (name, "fern", "recycled"):
        with_photos(tmp_path / folder, ["b" if folder == "recycled" else "a"])
    photos = rk.data.load(tmp_path)
    assert photos.ids == ["fern/a.jpg", "recycled/b.jpg"] and reported(photos) == [f"{name}/"]


def class_folders(folder):
    return [put(folder / f"{n}/img{n}{at}.jpg", jpeg(n)) for n in ("p1", "p2") for at in range(3)]


@pytest.mark.parametrize(
    "files",
    [
        {"p1/ann/imgp10.jpg.json": {"objects": []}},
        {"p1/imgp10.json": {"url": "x"}, "p1/imgp10.txt": "A fern by an old wall."},
        {"p1/p1_labels_metadata.json": {"labels": ["Forest"], "tile": "T1"}},
        {"p1.parquet": writers._parquet({"other": ["fern"]})},
        {"label_2/imgp11.txt": "Car 0.00 0 -1.58 587.01"},
        {"scans/list.yaml": "imgp10.jpg: [fern]"},
    ],
)
def test_a_file_that_may_hold_labels_stops_the_folders_names(files, tmp_path):
    class_folders(tmp_path)
    for name, content in files.items():
        put(tmp_path / name, content)
    with pytest.raises(rk.InputError, match=f"{next(iter(files))}.*--format folders"):
        rk.data.load(tmp_path)
    assert rk.data.load(tmp_path, format="folders").label_names == ["p1", "p2"]


def test_captions_lists_of_names_and_notes_leave_the_folders_names(tmp_path):
    for at, photo in enumerate(photos := class_folders(tmp_path)):
        put(photo.with_suffix(".txt"), f"A fern by wall number {at}, in the rain")
    rows = [[photo.relative_to(tmp_path), f"Some moss on stone {photo.stem}"] for photo in photos]
    put(tmp_path / "metadata.csv", writers.as_csv([["file_name", "text"], *rows]))
    put(tmp_path / "classes.txt", "p1\np2")
    put(tmp_path / "info.json", {"classes": ["p1", "p2"]})
    loaded = rk.data.load(tmp_path)
    assert loaded.label_names == ["p1", "p2"] and len(reported(loaded)) == 9
    with pytest.warns(UserWarning, match="text holds captions"):
        assert not rk.data.load(tmp_path / "metadata.csv").num_labels
    with pytest.raises(rk.InputError, match="look like captions"):
        rk.data.load(tmp_path, format="sidecars")


def test_keywords_on_one_photo_outside_the_sample_are_found(tmp_path, monkeypatch):
    monkeypatch.setattr("rcdh_keras.data.readers.folder_formats._PHOTOS_SAMPLED", 2)
    put(
        class_folders(tmp_path)[2], jpeg(xmp=writers.xmp(writers.bag("dc:subject", ["a"])).encode())
    )
    with pytest.raises(rk.InputError, match="--format keywords"):
        rk.data.load(tmp_path)


def test_metadata_in_each_subfolder_is_used(tmp_path):
    tags = {f"p{number}": [f"kind {number % 3}"] for number in range(45)}
    for stem, own in tags.items():
        folder = with_photos(tmp_path / "train" / f"part {stem}", [stem])
        put(folder / "metadata.jsonl", writers.records({stem: own})[0])
    assert by_photo(rk.data.load(tmp_path)) == {stem: set(own) for stem, own in tags.items()}
