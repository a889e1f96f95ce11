"""An index follows photos that are listed anew, moved or deleted, and loses nothing."""

import shutil

import pytest

import rcdh_keras as rk
from rcdh_keras.library.indexing.changes import Changes
from tests import samples


@pytest.fixture
def pics(photos, tmp_path):
    """Four photos in each of two folders, and a label file."""
    rows = ["image,labels"]
    for number in range(8):
        id = f"{('trip', 'yard')[number // 4]}/{number}.jpg"
        (tmp_path / "home/pics" / id).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(photos.paths[number], tmp_path / "home/pics" / id)
        rows.append(f"{id},cat|n{number}")
    (tmp_path / "home/pics/labels.csv").write_text("\n".join(rows))
    return tmp_path / "home/pics"


@pytest.fixture(params=["{}/home/index", "milvus-lite:{}/index.db"])
def library(request, pics, encoder, tmp_path):
    library = rk.Library(request.param.format(tmp_path), encoder)
    library.add(pics / "labels.csv")
    return library


def labels(library):
    return {entry.id: sorted(entry.labels) for entry in library.index.entries()}


@pytest.mark.filterwarnings("ignore:.*does not list")
@pytest.mark.parametrize("label_file", ["stays", "is shorter", "is gone"])
def test_indexing_the_folder_erases_no_label(library, pics, photos, label_file, recwarn):
    before = labels(library)
    shutil.copy(photos.paths[9], pics / "new.jpg")
    if label_file == "is shorter":
        (pics / "labels.csv").write_text("image,labels\ntrip/0.jpg,cat|n0")
    elif label_file == "is gone":
        (pics / "labels.csv").unlink()
    assert library.add(pics) == Changes(1, 8, 0, 0, 0)
    assert labels(library) == before | {"new.jpg": []}
    assert any("Kept the stored" in str(w.message) for w in recwarn) == (label_file != "stays")


def test_stated_labels_replace_the_stored_ones(library, pics):
    (pics / "labels.csv").write_text("image,labels\ntrip/0.jpg,\ntrip/1.jpg,dog")
    library.add(pics / "labels.csv")
    assert (library.entry("trip/0.jpg").labels, library.entry("trip/1.jpg").labels) == ([], ["dog"])
    library.add(rk.data.load(pics, format="folders"))
    assert library.entry("trip/1.jpg").labels == ["trip"]
    (pics / "labels.csv").unlink()
    (pics / "trip/1.jpg").rename(pics / "yard/1.jpg")
    library.add(pics)
    assert library.entry("yard/1.jpg").labels == ["yard"] and len(library) == 8


def test_a_file_is_not_entered_again_under_another_id(library, pics, tmp_path):
    before = labels(library)
    rk.data.load(pics / "labels.csv").save(tmp_path / "absolute.csv")
    (tmp_path / "link").symlink_to(pics / "yard")
    for source in (
        tmp_path / "absolute.csv",
        pics / "trip",
        pics / "yard/4.jpg",
        tmp_path / "link",
    ):
        assert library.add(source).encoded == 0 and labels(library) == before
    shutil.copy(pics / "yard/4.jpg", pics / "trip/0.jpg")
    assert library.add(tmp_path / "absolute.csv", prune=True) == Changes(1, 7, 0, 0, 0)
    assert labels(library) == before


def test_a_runs_split_is_not_entered_again(label_run, label_encoder, labels_file, tmp_path):
    library = rk.Library(tmp_path, label_encoder)
    library.add(label_run / "split/gallery.csv")
    assert library.add(labels_file) == Changes(20, 100, 0, 0, 0)


def test_a_moved_photo_takes_its_labels_along(library, pics):
    (pics / "trip/1.jpg").rename(pics / "1.jpg")
    shutil.copy2(pics / "trip/2.jpg", pics / "2.jpg")
    changes = library.add(rk.data.load(pics, format="photos"))
    assert changes == Changes(1, 7, 0, 0, 0, moved=1)
    assert changes.paths["moved"] == [str(pics / "1.jpg")]
    now = labels(library)
    assert (now["1.jpg"], now["2.jpg"], len(now)) == (["cat", "n1"], ["cat", "n2"], 9)


def test_pruning_removes_a_listed_photo_whose_file_is_gone(library, pics):
    (pics / "trip/1.jpg").unlink()
    (pics / "trip/2.jpg").write_bytes(b"damaged")
    with pytest.warns(UserWarning, match="Skipped 2"):
        assert library.add(pics / "labels.csv", prune=True) == Changes(0, 6, 0, 2, 1)
    assert "trip/1.jpg" not in labels(library)
    for folder in ("trip", "yard"):  # As when a drive is not plugged in.
        shutil.rmtree(pics / folder)
    with pytest.raises(rk.InputError, match="None of the 8"):
        library.add(pics / "labels.csv", prune=True)
    assert len(library) == 7


def test_an_index_its_export_and_its_photos_move_together(pics, exported, label_export, tmp_path):
    shutil.copytree(exported, pics.parent / "savedmodels/colours/1")
    library = rk.Library(pics.parent / "index", pics.parent / "savedmodels/colours")
    library.add(pics)
    upload = library.upload(pics / "trip/1.jpg")
    (tmp_path / "disk").mkdir()
    moved = pics.parent.rename(tmp_path / "disk/archive")
    (moved / "index").rename(moved / "renamed")
    shutil.copytree(label_export, pics.parent / "savedmodels/colours/1")  # Another takes its place.
    found = samples.rcdh("search", moved / "renamed", moved / "pics/trip/0.jpg", "-k", 1)
    assert found.out.startswith("0\ttrip/0.jpg")
    library = rk.Library(moved / "renamed")
    assert library.path("trip/0.jpg") == str(moved / "pics/trip/0.jpg")
    assert library.path(upload) == str(moved / "renamed/uploads" / upload)
    (moved / "pics/trip/0.jpg").write_bytes(b"another file of that name")
    assert library.path("trip/0.jpg") is None


def test_an_index_among_the_photos_is_no_label_folder(pics, encoder):
    library = rk.Library(pics / "index", encoder)
    library.upload(pics / "trip/1.jpg")
    assert len(rk.data.load(pics, format="folders")) == 8
