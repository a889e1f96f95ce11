"""Things that an owner does where two copies of the truth meet, and what must follow."""

import io
import shutil
import subprocess
import time
from unittest import mock

import numpy as np
import pytest
from PIL import Image, ImageDraw, ImageFont

import rcdh_keras as rk
from rcdh_keras.data.pictures import is_a_document
from tests.library.albums import picture, retouch
from tests.samples import rcdh

SUBJECT, LIGHTROOM, DIGIKAM = "XMP-dc:Subject", "XMP-lr:HierarchicalSubject", "XMP-digiKam:TagsList"
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture
def opened(encoder, top, tmp_path):
    def library(name="index", source="photos"):
        (made := rk.Library(tmp_path / name, encoder)).add(tmp_path / source)
        return made

    return library


def tag(library, id, *add, remove=(), forget=()):
    library.edit([rk.Edit(id, add, remove, forget)])


def labels(library):
    return {one["id"]: set(one["labels"]) for one in library.browse(0, 99) if one["labels"]}


def exiftool(file, *arguments):
    if not shutil.which("exiftool"):
        pytest.skip("ExifTool is not installed")
    writes = ["-overwrite_original"] if any("=" in one for one in arguments) else []
    return subprocess.check_output(["exiftool", "-q", "-s3", *arguments, *writes, file], text=True)


def letter(seed, paper="white", ink="black", lines=40):
    sheet, random = Image.new("RGB", (600, 850), paper), np.random.default_rng(seed)
    words = random.choice(["dear", "sir", "invoice", "of", "12.50", "payable"], (lines, 15))
    text = "\n".join(map(" ".join, words))
    ImageDraw.Draw(sheet).text((50, 60), text, ink, ImageFont.load_default(13))
    return sheet


def screenshot(seed):
    screen = letter(seed, "#202020", "#e0e0e0")
    screen.paste(picture(0).resize((400, 200)), (100, 300))
    return screen


def in_dim_light(seed):
    shade = np.linspace(0.55, 0.9, 600)[:, None]
    noise = np.random.default_rng(seed).normal(0, 3, (850, 600, 1))
    return Image.fromarray((np.asarray(letter(seed)) * shade + noise).clip(0, 255).astype("u1"))


@pytest.mark.parametrize("page", [letter, screenshot, in_dim_light, lambda n: letter(n, lines=2)])
def test_another_page_under_a_used_name_gets_the_edits_only_when_told(page, opened, top, tmp_path):
    page(1).save(top / "scan.jpg")
    tag(library := opened(), "scan.jpg", "invoice")
    page(2).save(top / "scan.jpg")
    with pytest.warns(UserWarning, match="(?s)scan.jpg.*--hand-over"):
        library.update()
    assert labels(library) == {}
    rcdh("labels", tmp_path / "index", "--hand-over", "scan.jpg")
    assert labels(rk.Library(tmp_path / "index")) == {"scan.jpg": {"invoice"}}


def test_a_retouched_photo_is_no_page(opened, top):
    picture(9).resize((640, 480)).save(file := io.BytesIO(), "JPEG")
    assert not is_a_document(file.getvalue())
    tag(library := opened(), "0.jpg", "fern")
    retouch(top / "0.jpg")
    library.update()
    assert labels(library) == {"0.jpg": {"fern"}}


@pytest.mark.parametrize("kind", ["tif", "gif"])
def test_files_with_the_same_first_page_are_two_photos(kind, opened, top):
    for name, seed in (("a", 11), ("b", 12)):
        picture(10).save(top / f"{name}.{kind}", save_all=True, append_images=[picture(seed)])
    tag(library := opened(), f"a.{kind}", "mine")
    assert labels(library) == {f"a.{kind}": {"mine"}}


def test_the_copy_that_was_kept_may_take_the_name_of_the_removed_one(opened, top):
    shutil.copy(top / "1.jpg", top / "1 copy.jpg")
    tag(library := opened(), "1 copy.jpg", "best")
    library.remove("1.jpg")
    (top / "1 copy.jpg").replace(top / "1.jpg")
    library.update()
    assert labels(library) == {"1.jpg": {"best"}}


def test_catching_up_goes_label_by_label_whatever_the_clock_said(opened, tmp_path):
    old, real = opened(), time.time_ns
    with mock.patch("time.time_ns", lambda: real() + 10**14):
        tag(old, "0.jpg", "early")
    old.remove("1.jpg")
    new = opened("new", "index")
    old.undo()
    tag(new, "0.jpg", "there")
    tag(old, "0.jpg", "here", remove=["early"])
    new.add(tmp_path / "index"), old.add(tmp_path / "new")
    assert labels(new) == labels(old) == {"0.jpg": {"here", "there"}}
    assert len(new) == len(old) == 4


def test_undoing_a_rename_leaves_later_edits(opened):
    tag(library := opened(), "0.jpg", "car")
    tag(library, "1.jpg", "auto")
    library.rename_label("car", "auto")
    number = library.changes()[0]["number"]
    tag(library, "1.jpg", remove=["auto"])
    library.undo(number)
    assert labels(library) == {"0.jpg": {"car"}}


def test_a_label_that_no_photo_has_leaves(opened):
    tag(library := opened(), "0.jpg", "flower")
    tag(library, "1.jpg", "flowers")
    library.undo()
    assert list(library.label_counts()[0]) == ["flower"]
    assert library.search(words=["flowers"])[0]["id"] == "0.jpg"


def test_a_photo_that_an_undo_takes_out_is_listed_as_removed(opened):
    (library := opened()).remove("0.jpg")
    library.undo()
    library.undo(library.changes()[0]["number"])
    assert len(library) == 3 and len(library.changes(removals=True)) == 1


@pytest.mark.parametrize("name", ["Paris, Texas", "a;b", "AC/DC", "x|y", "<&>", "1/2|3"])
def test_our_own_sidecars_read_back_as_they_were_written(name, opened):
    tag(library := opened(), "0.jpg", name)
    tag(library, "1.jpg", "Paris", "a")
    before = labels(library)
    library.write_xmp()
    library.update()
    assert labels(library) == labels(opened("other")) == before


@pytest.mark.parametrize("field", [SUBJECT, LIGHTROOM, DIGIKAM])
@pytest.mark.parametrize("is_read_first", [True, False])
def test_a_tool_that_changes_one_field_is_heard(field, is_read_first, opened, top):
    tag(library := opened(), "0.jpg", "kept", "gone")
    library.write_xmp()
    exiftool(top / "0.jpg.xmp", f"-{field}=kept", f"-{field}=theirs")
    if is_read_first:
        library.update()
    tag(library, "0.jpg", "ours")
    library.write_xmp()
    library.update()
    assert labels(library) == {"0.jpg": {"kept", "theirs", "ours"}}


def test_a_keyword_that_is_added_inside_the_photo_later_counts(opened, top):
    tag(library := opened(), "0.jpg", "ours")
    library.write_xmp()
    exiftool(top / "0.jpg", f"-{SUBJECT}+=inside")
    library.update()
    assert labels(library) == {"0.jpg": {"ours", "inside"}}


def test_a_new_sidecar_hides_nothing_and_shows_no_more_than_its_photo(opened, top):
    exiftool(top / "0.jpg", "-XMP:Rating=4", "-XMP-dc:Description=Harbour", "-EXIF:Artist=Zoë")
    (top / "0.jpg").chmod(0o640)
    tag(library := opened(), "0.jpg", "ours")
    library.write_xmp()
    found = exiftool(top / "0.jpg.xmp", "-XMP:Rating", "-XMP-dc:Description", "-XMP-dc:Creator")
    assert found.split() == ["4", "Harbour", "Zoë"]
    assert (top / "0.jpg.xmp").stat().st_mode & 0o777 == 0o640


def test_suggestions_stay_suggestions_in_another_library(label_encoder, photos, tmp_path):
    (top := tmp_path / "few").mkdir()
    shutil.copy(photos.paths[0], top)
    (library := rk.Library(tmp_path / "index", label_encoder)).add(top)
    assert library.write_xmp(suggested=True)
    for end in ("jpg", "jpg.xmp"):
        shutil.copy(top / f"000.{end}", top / f"copy.{end}")
    (other := rk.Library(tmp_path / "other", label_encoder)).add(top)
    library.update()
    assert labels(library) == labels(other) == {}


def test_edits_meet_when_only_one_library_has_seen_the_file_move(opened, top, tmp_path):
    first, second = opened("first"), opened("second")
    tag(first, "0.jpg", "before")
    (top / "0.jpg").rename(top / "moved.jpg")
    second.update()
    tag(second, "moved.jpg", "after")
    second.add(tmp_path / "first"), first.add(tmp_path / "second")
    assert labels(first) == labels(second) == {"moved.jpg": {"before", "after"}}
    assert len(first) == len(second) == 4


def test_a_label_is_taken_off_under_a_name_that_the_other_has_not_heard_of(opened, tmp_path):
    first, second = opened("first"), opened("second")
    tag(first, "0.jpg", "car")
    tag(second, "1.jpg", "car")
    second.rename_label("car", "auto")
    tag(second, "0.jpg", remove=["auto"])
    first.add(tmp_path / "second")
    assert labels(first) == {"1.jpg": {"auto"}}


def test_a_deleted_sidecar_takes_no_edit_along(opened, top):
    tag(library := opened(), "0.jpg", "ours")
    library.write_xmp()
    (top / "0.jpg.xmp").unlink()
    library.update()
    assert labels(library) == {"0.jpg": {"ours"}}
    assert [file.name for file in library.write_xmp()] == ["0.jpg.xmp"]


def test_a_sidecar_that_is_behind_brings_back_no_label(opened, top):
    tag(library := opened(), "0.jpg", "kept", "wrong")
    library.write_xmp()
    tag(library, "0.jpg", forget=["wrong"])
    exiftool(top / "0.jpg.xmp", "-XMP:Rating=3")
    library.update()
    assert labels(library) == {"0.jpg": {"kept"}}


def test_a_lost_catalogue_and_index_come_back_from_the_journal(opened, encoder, tmp_path):
    tag(library := opened(), "0.jpg", "late")
    library.remove("1.jpg")
    for pattern in ("catalogue.sqlite", "*.npy"):
        for file in (tmp_path / "index").glob(pattern):
            file.write_bytes(b"noise")
    (library := rk.Library(tmp_path / "index", encoder)).update()
    assert labels(library) == {"0.jpg": {"late"}}
    assert len(library) == 3 and len(library.changes()) == 2
