"""Labels from their names alone. A stand-in knows the colours of the photos' corners."""

import pytest

import rcdh_keras as rk
from rcdh_keras.backbones.name_scores import is_word
from tests import samples
from tests.library.stand_ins import WORDS
from tests.library.test_text_search import colours, library  # noqa: F401


@pytest.mark.parametrize("name", ["dog", "Boeing 747", "baby_r1", "猫", "cat", "Animals/Dog", "tv"])
def test_words_are_read(name):
    assert is_word(name)


@pytest.mark.parametrize(
    "name", ["column_9", "7", "n01440764", "/m/01g317", "class 3", "l0", "A", "?"]
)
def test_stand_ins_for_names_are_not(name):
    assert not is_word(name)


def test_a_folder_is_tagged_by_names_alone(plain_folder, photos, tmp_path):
    (tmp_path / "names.txt").write_text("lemon\nAzure\n")
    tag = "tag", "colours", plain_folder, "--out", tmp_path / "t.csv"
    assert (
        samples.rcdh(
            *tag, "--names", "azure, lime,,crimson", "--names", tmp_path / "names.txt"
        ).status
        == 0
    )
    found = rk.data.load(tmp_path / "t.csv")
    assert sorted(WORDS) == found.label_names
    assert (
        found.with_labels(WORDS).labels == photos.with_labels([*samples.COLOURS]).labels
    ).mean() > 0.9
    assert "'column_9' is too long or no word" in samples.rcdh(*tag, "--names", "lime,column_9").err
    assert "without --names needs" in samples.rcdh(*tag).err


def test_a_trained_encoder_without_a_text_tower_knows_only_its_own_names(label_encoder, photos):
    found = label_encoder.suggest_tags(photos, names=["RED"])
    assert (
        found.labels.tolist()
        == label_encoder.suggest_tags(photos).with_labels(["red"]).labels.tolist()
    )
    with pytest.raises(rk.InputError, match=r"no label 'rd', and no text tower.*names: red"):
        label_encoder.suggest_tags(photos, names=["rd"])


def test_an_untrained_library_suggests_and_asks_by_name(library, photos):  # noqa: F811
    with pytest.raises(rk.InputError, match="no labels yet"):
        library.questions()
    blue = [id for row, id in enumerate(photos.ids) if photos.labels_of(row) == ["blue"]]
    library.edit([rk.Edit(blue[0], ["azure"]), rk.Edit(blue[1], remove=["azure"])])
    suggested = [[tag["label"] for tag in library.suggest_tags(id=id)] for id in blue[:3]]
    assert suggested == [[], [], ["azure"]]
    assert {one["id"] for one in library.questions(500)} == {*photos.ids} - {*blue[:2]}
    assert {one["label"] for one in library.questions(500, ["AZURE", "lime"])} <= {"azure", "lime"}
