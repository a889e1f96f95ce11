"""A model's guesses never pass for tags, and no source changes its meaning unseen."""

import shutil

import pytest

import rcdh_keras as rk
from tests import samples
from tests.library.albums import labels_by_file, shoot

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
GRANDMA = {f"{number}.jpg": {"Grandma"} for number in range(4)}


@pytest.fixture
def library(top, label_encoder, tmp_path):
    for number in range(4):
        shoot(top / f"{number}.jpg", number, keywords=["Grandma"])
    (library := rk.Library(tmp_path / "index", label_encoder)).add(top)
    return library


def table(file, header="image,labels", cells=("fern", "moss", "fern", "moss")):
    rows = (f"{number}.jpg,{cell}" for number, cell in enumerate(cells))
    file.write_text("\n".join([header, *rows]))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_guesses_count_only_where_their_file_is_named(library, top, label_export, encoding):
    samples.rcdh("tag", label_export, top, "--out", top / "tags.csv", "--threshold", 0.01)
    # A copy that a spreadsheet has saved is no better.
    (top / "labels.csv").write_text((top / "tags.csv").read_text(), encoding)
    library.update()
    assert labels_by_file(library, top) == GRANDMA
    assert rk.data.load(top).label_names == ["Grandma"]
    assert "a model's guesses" in samples.rcdh("inspect", top).out
    assert {*rk.data.load(top / "labels.csv").label_names} <= {*samples.COLOURS}


def test_guesses_from_python_and_doubts_are_passed_over_too(top, label_encoder):
    label_encoder.suggest_tags(rk.data.load(top), 0.01).save(top / "tags.csv")
    table(top / "doubts.csv", "id,label,doubt,probability", ["fern,missing,0.95"] * 4)
    shoot(top / "seen/1-0.seen.jpg", 9)
    assert (len(photos := rk.data.load(top)), photos.label_names) == (4, [])


def test_a_new_label_file_stops_the_update_until_it_is_accepted(library, top, tmp_path):
    table(top / "tags.csv")
    done = samples.rcdh("update", tmp_path / "index")
    assert done.status == 2 and "was 'keywords', and would be 'its label files'" in done.err
    assert labels_by_file(rk.Library(tmp_path / "index"), top) == GRANDMA
    library.add(top)
    library.update()
    assert labels_by_file(library, top)["1.jpg"] == {"moss"}


def test_so_it_does_in_a_library_that_was_moved_or_merged(library, top, label_encoder, tmp_path):
    (moved := rk.Library(tmp_path / "moved", label_encoder)).add(tmp_path / "index")
    rk.merge([tmp_path / "index"], tmp_path / "merged")
    table(top / "tags.csv")
    for one in (moved, rk.Library(tmp_path / "merged")):
        with pytest.raises(rk.InputError, match="in another way"):
            one.update()


@pytest.mark.parametrize(
    "change",
    [
        lambda top: (top / "tags.csv").unlink(),
        lambda top: table(shutil.move(top / "tags.csv", top / "other.csv")),
        lambda top: table(top / "tags.csv", "image,caption,category", ["a b,c"] * 4),
        lambda top: table(top / "tags.csv", cells=["red bus", "bus red", "red", "bus"]),
    ],
    ids=["file gone", "another file", "another column", "cut at spaces"],
)
def test_other_changes_of_the_reading_stop_it_too(top, encoder, tmp_path, change):
    table(top / "tags.csv", cells=["red bus|sky", "moss", "sky", "moss"])
    (library := rk.Library(tmp_path / "index", encoder)).add(top)
    before = labels_by_file(library, top)
    change(top)
    with pytest.raises(rk.InputError, match="in another way"):
        library.update()
    assert labels_by_file(library, top) == before


def test_new_rows_labels_and_first_keywords_are_no_other_way(tagged, top, encoder, tmp_path):
    shoot(top / "0.jpg", 0, keywords=["Grandma"])
    tagged.update()
    assert labels_by_file(tagged, top)["0.jpg"] == {"Grandma", "n0"}
    table(top / "tags.csv", cells=["red bus", "moss"])
    (library := rk.Library(tmp_path / "other", encoder)).add(top / "tags.csv")
    table(top / "tags.csv", cells=["red bus|sky", "moss", "sky"])
    assert library.update().encoded == 1
