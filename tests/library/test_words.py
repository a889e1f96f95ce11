"""Words as people type them."""

import json

import numpy as np
import pytest
from fastapi.testclient import TestClient

import rcdh_keras as rk
from rcdh_keras.app.api import create_app
from rcdh_keras.library.words import Reader
from tests.samples import rcdh

NAMES = "sky,people,clouds,baby,car,house,sunset,plant_life,Café,no entry,leaf,dog,dog_r1,bus,-1"
READER = Reader(
    {name: name for name in NAMES.split(",")}, lambda text: ["x/a 1.jpg"] * (text == "a 1.jpg")
)


@pytest.mark.parametrize(
    ("text", "words", "without", "unknown"),
    [
        ("Skies", "sky", "", ""),
        ("babies and a cloud", "baby,clouds", "", ""),
        ("leaves, buses; person", "leaf,bus,people", "", ""),
        ("sunest over the houses", "sunset,house", "", "over"),
        ("plant-life cafe", "plant_life,Café", "", ""),
        ("sky -people", "sky", "people", ""),
        ("sky, no peolpe or dogs, car", "sky,car", "people,dog", ""),
        ("sky without red cars", "sky", "car", "red"),
        ("sky with no cats and a dog", "sky,dog", "", "cats"),
        ("no entry at sunset", "no entry,sunset", "", ""),
        ("-1", "-1", "", ""),
        ("dog r1 horse", "dog_r1", "", "horse"),
    ],
)
def test_phrases(text, words, without, unknown):
    found = READER.read([text], [])
    assert list(map(",".join, (found.words, found.without, found.unknown))) == [
        words,
        without,
        unknown,
    ]
    assert all(name in str(found) for name in (*found.words, *found.unknown, *found.guesses))


@pytest.mark.parametrize("text", ["cat", "horse", "ski", "dog_r2", "", "no", "the"])
def test_an_unknown_word_is_not_taken_for_another(text):
    with pytest.raises(rk.InputError, match="nearest names"):
        READER.read([text], [])


@pytest.fixture(scope="module")
def library(label_encoder, plain_folder, tmp_path_factory):
    library = rk.Library(tmp_path_factory.mktemp("words"), label_encoder)
    library.add(plain_folder)
    return library


def having(photos, results, name):
    return [name in photos.labels_of(photos.ids.index(result["id"])) for result in results]


def test_without_and_the_end_of_the_likely(library, photos):
    results = library.search(words=["red -blue"], k=120)
    likely = [result["likely"] for result in results]
    assert likely == sorted(likely, reverse=True) and not any(having(photos, results, "blue"))
    assert np.mean(np.equal(likely, having(photos, results, "red"))) > 0.9
    assert not any(having(photos, library.search(without=["blue"], k=30), "blue"))


def test_a_photo_together_with_words(library, photos):
    row = next(row for row in range(120) if photos.labels_of(row) == ["green"])
    results = library.search(photos.paths[row], words=["yellow"], k=5)
    assert all(having(photos, results, "yellow")) and all(having(photos, results, "green"))
    named = library.search(words=[f"{photos.ids[row]} yellow"], k=5)
    assert [one["id"] for one in named] == [one["id"] for one in results]
    assert [one["id"] for one in library.search(words=["007"])] == ["007.jpg"]


def test_the_command_the_api_and_python_agree(library):
    with pytest.warns(UserWarning, match="Took 'reds' for red.*'hat'"):
        due = library.search(words=["reds hat"], without=["blue"])
    done = rcdh("search", library.index.place, "--word", "reds hat", "--without", "blue", "--json")
    with_paths = [one | {"path": library.path(one["id"])} for one in due]
    assert json.loads(done.out) == with_paths and "Understood as: red, no blue." in done.err
    with TestClient(create_app(library.index)) as client:
        reply = client.get("/search", params={"word": "reds hat", "without": "blue"})
    assert reply.json() == due and json.loads(reply.headers["X-Understood"])["unknown"] == ["hat"]


@pytest.mark.parametrize("back_end", ["local", "milvus"])
def test_a_few_examples_teach_a_word_to_any_method(back_end, tmp_path):
    random, kinds = np.random.default_rng(0), np.arange(300) % 6
    x = (random.standard_normal((6, 64))[kinds] + random.standard_normal((300, 64))).astype("f")
    ids = list(map(str, range(300)))
    photos = rk.data.Collection(ids, ids, np.zeros((300, 0)), []).with_vectors(x)
    model = rk.HashingModel(None, 16, 0, "lsh", look_bits=32)
    model.solve(x)
    model.fit_look(x)
    address = tmp_path / "index" if back_end == "local" else f"milvus-lite:{tmp_path}/index.db"
    (library := rk.Library(address, model)).add(photos)
    library.edit([*(rk.Edit(id, ["Rex"]) for id in ids[:60:6]), rk.Edit("60", remove=["Rex"])])
    found = [int(result["id"]) for result in library.search(words=["rex"], k=40)]
    assert sorted(found[:10]) == list(range(0, 60, 6)) and 60 not in found
    assert np.mean(kinds[found[10:]] == 0) > 0.8  # Chance is a sixth.
