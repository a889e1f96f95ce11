"""Edits stay with their photo, whatever happens to its file."""

import os
import shutil
import sys
import time
from unittest import mock

import pytest
from PIL import Image, PngImagePlugin

import rcdh_keras as rk
from rcdh_keras.data.decoding import photo_files
from rcdh_keras.data.pictures import picture_hash
from rcdh_keras.library.indexing.changes import Changes
from tests.data.test_raw import dng
from tests.library.albums import labels_by_file, picture, retouch, shoot, xmp
from tests.samples import encoded, rcdh

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
TAGS = {f"{number}.jpg": {f"n{number}"} for number in range(4)}


def but(name, **others):
    return {path: tags for path, tags in TAGS.items() if path != name} | others


@pytest.mark.parametrize("new", ["renamed.jpg", "0.JPG", "2019/0.jpg"])
@pytest.mark.parametrize("how", ["move", "move and rate", "copy and delete"])
def test_a_photo_is_followed_and_not_encoded_again(tagged, top, encoder, new, how):
    old = top / "0.jpg"
    (top / "2019").mkdir()
    if how == "move":
        old.rename(top / new)
    else:
        shoot(top / new, 0, rating=4) if how == "move and rate" else shutil.copy(old, top / new)
        old.unlink()
    with mock.patch.object(encoder, "run", side_effect=AssertionError):
        changes = tagged.add(top, prune=True)
    assert changes == Changes(0, 3, 0, 0, 0, moved=1)
    assert labels_by_file(tagged, top) == but("0.jpg", **{new: {"n0"}})


def test_copies_share_their_edits(tagged, top):
    shutil.copy(top / "0.jpg", top / "copy.jpg")
    tagged.update()
    tagged.edit([rk.Edit("copy.jpg", ["later"])])
    assert tagged.entry("0.jpg").labels == ["n0", "later"]
    (top / "0.jpg").unlink()
    assert tagged.update().paths == {"removed": [str(top / "0.jpg")]}
    assert tagged.entry("copy.jpg").labels == ["n0", "later"]


def test_renumbered_photos_keep_their_own_tags(tagged, top):
    for number in (3, 2, 1, 0):
        (top / f"{number}.jpg").rename(top / f"{number + 1}.jpg")
    assert tagged.update().moved == 4
    assert labels_by_file(tagged, top) == {f"{n + 1}.jpg": {f"n{n}"} for n in range(4)}
    assert sorted(tagged.index.browse(0, 9)) == [f"{n + 1}.jpg" for n in range(4)]


@pytest.mark.parametrize("before", ["nothing", "pruned", "removed"])
def test_another_picture_under_an_old_name_is_a_new_photo(tagged, top, tmp_path, before):
    if before == "removed":
        tagged.remove("0.jpg")
    (top / "0.jpg").rename(tmp_path / "away.jpg")
    if before == "pruned":
        tagged.update()
    shoot(top / "0.jpg", 50)
    tagged.update()
    assert labels_by_file(tagged, top) == TAGS | {"0.jpg": set()}
    (tmp_path / "away.jpg").rename(top / "back.jpg")
    tagged.update()
    assert labels_by_file(tagged, top).get("back.jpg") == (None if before == "removed" else {"n0"})


def test_two_files_of_one_size_and_time_that_swap_are_noticed(top, encoder, tmp_path):
    for seed, name in enumerate(("a.bmp", "b.bmp")):
        picture(20 + seed).save(top / name)
        os.utime(top / name, (1, 1))
    (library := rk.Library(tmp_path / "index", encoder)).add(top)
    library.relabel("a.bmp", ["first"])
    for old, new in ("ac", "ba", "cb"):
        (top / f"{old}.bmp").rename(top / f"{new}.bmp")
    library.update()
    assert (library.entry("a.bmp").labels, library.entry("b.bmp").labels) == ([], ["first"])


def test_a_retouched_photo_keeps_its_edits_and_gets_new_codes(tagged, top):
    retouch(top / "1.jpg")
    assert tagged.update().paths == {"encoded": [str(top / "1.jpg")]}
    assert labels_by_file(tagged, top) == TAGS


def test_a_raw_file_hands_its_tags_to_its_jpeg(tagged, top):
    (top / "shot.dng").write_bytes(dng())
    tagged.update()
    tagged.relabel("shot.dng", ["mine"])
    shoot(top / "shot.jpg", 30)
    tagged.add(top, prune=True)
    assert labels_by_file(tagged, top) == TAGS | {"shot.jpg": {"mine"}}
    (top / "shot.jpg").unlink()
    tagged.update()
    assert labels_by_file(tagged, top) == TAGS | {"shot.dng": {"mine"}}


def test_a_link_to_a_sibling_folder_adds_nothing(tagged, top):
    shoot(top / "2020/a.jpg", 9)
    (top / "2019").symlink_to(top / "2020")
    tagged.update()
    assert labels_by_file(tagged, top) == TAGS | {"2020/a.jpg": set()}


def test_pruning_stays_in_its_folder_and_says_what_it_drops(tagged, top, exported, tmp_path):
    for seed in (8, 9):
        shoot(top / f"sub/{seed}.jpg", seed)
    tagged.update()
    for name in ("sub/8.jpg", "0.jpg"):
        (top / name).unlink()
    command = "index", exported, top / "sub", "--out", tmp_path / "index", "--prune"
    stored = {file: file.read_bytes() for file in (tmp_path / "index").glob("*.*")}
    assert rcdh(*command, "--dry-run").out.startswith(f"Would remove {top}/sub/8.jpg\nNothing")
    assert stored == {file: file.read_bytes() for file in (tmp_path / "index").glob("*.*")}
    assert "holds 5 photos" in rcdh(*command).out
    assert rk.Library(tmp_path / "index").add(top / "1.jpg", prune=True).removed == 0


def test_an_update_follows_every_source_and_leaves_an_offline_one(tagged, top, tmp_path):
    shoot(tmp_path / "second/0.jpg", 7)
    tagged.add(tmp_path / "second")
    shoot(tmp_path / "second/new.jpg", 8)
    (top / "1.jpg").rename(tmp_path / "second/moved.jpg")
    done = rcdh("update", tmp_path / "index")
    assert "holds 6 photos: 1 encoded, 4 unchanged, 0 relabelled, 1 moved" in done.out
    top.rename(tmp_path / "unplugged")
    with pytest.warns(UserWarning, match="Left the photos of a source"):
        assert tagged.update().removed == 0
    assert tagged.entry("moved.jpg").labels == ["n1"] and tagged.entry("second/0.jpg").labels == []


def test_a_copy_of_a_whole_folder_settles(tagged, top, tmp_path):
    assert tagged.add(shutil.copytree(top, tmp_path / "backup")).moved == 4
    for _ in range(2):
        changes = tagged.update(prune=True)
    assert changes == Changes(0, 8, 0, 0, 0) and not changes.moved
    assert tagged.entry("photos/0.jpg").labels == tagged.entry("0.jpg").labels == ["n0"]


def test_an_update_without_a_change_opens_no_photo_and_writes_nothing(encoder, top, tmp_path):
    shoot(top / "with.jpg", 9, keywords=["dog"])
    (library := rk.Library(tmp_path / "index", encoder)).add(top)
    before = (tmp_path / "index/index.json").read_bytes()
    with (
        mock.patch.object(Image, "open", side_effect=SystemExit),
        mock.patch.object(photo_files, "read_photo", side_effect=SystemExit),
    ):
        assert library.update() == Changes(0, 5, 0, 0, 0)
    assert (tmp_path / "index/index.json").read_bytes() == before


@pytest.mark.parametrize("change", ["label", "sidecar", "photo", "new", "gone", "gone before"])
def test_an_unchanged_source_is_not_read_and_any_change_is_seen(encoder, top, tmp_path, change):
    (source := top / "tags.csv").write_text("image,labels\n0.jpg,a\n1.jpg,b")
    library = rk.Library(tmp_path / "index", encoder)
    library.add(top)
    if change == "gone before":
        (top / "2.jpg").unlink()
    time.sleep(0.05)
    library.add(top)
    with mock.patch("rcdh_keras.library.indexing.updating.load_again", side_effect=SystemExit):
        assert library.update().removed == (change == "gone before")
    {
        "label": lambda: source.write_text("image,labels\n0.jpg,b\n1.jpg,a"),
        "sidecar": lambda: (top / "0.jpg.xmp").write_text(xmp(5)),
        "photo": lambda: retouch(top / "0.jpg"),
        "new": lambda: shoot(top / "2020/deep/new.jpg", 9),
    }.get(change, (top / "3.jpg").unlink)()
    assert library.update().paths


def test_watching_takes_in_a_new_photo(tagged, top, tmp_path):
    steps = iter([lambda: None, lambda: shoot(top / "new.jpg", 9), lambda: sys.exit(0)])
    with mock.patch("rcdh_keras.cli.indexing.time", wraps=time) as clock:
        clock.sleep = lambda seconds: next(steps)()
        first, second = rcdh("update", tmp_path / "index", "--watch").out.splitlines()
    assert "holds 4" in first and "holds 5 photos: 1 encoded" in second


def test_the_use_of_tags_is_remembered(label_encoder, top, tmp_path):
    shoot(top / "a.jpg", 8, keywords=["Red"])
    (library := rk.Library(tmp_path / "index", label_encoder)).add(top, tags="some")
    shoot(top / "b.jpg", 9, keywords=["red"])
    library.add(top)
    assert {entry.prediction.tags for entry in library.index.entries()} == {"some"}
    assert library.label_counts() == ({"red": 2}, 4, 6)


def test_a_rejected_label_is_not_suggested_again(label_export, photos, tmp_path):
    (library := rk.Library(tmp_path / "index", label_export)).add(photos.paths[0])
    name, *others = photos.labels_of(0)
    library.edit([rk.Edit("000.jpg", remove=[name])])
    assert not rcdh("tag", label_export, tmp_path / "index", "--out", tmp_path / "t.csv").status
    assert rk.data.load(tmp_path / "t.csv").labels_of(0) == others


@pytest.mark.parametrize("format", ["JPEG", "PNG", "WEBP", "TIFF"])
def test_the_hash_is_of_the_picture_alone(format):
    (text := PngImagePlugin.PngInfo()).add_text("Title", "A title")
    metadata = {"pnginfo": text, "xmp": xmp(3).encode(), "description": "A title"}
    plain, rated = encoded(picture(0), format), encoded(picture(0), format, **metadata)
    assert plain != rated and picture_hash(plain) == picture_hash(rated)
    assert picture_hash(plain) != picture_hash(encoded(picture(1), format))
