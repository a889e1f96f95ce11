"""Searches by labels."""

import json

import numpy as np
import pytest
from fastapi.testclient import TestClient

import rcdh_keras as rk
from rcdh_keras.app.api import create_app
from rcdh_keras.library.chances import Chances
from rcdh_keras.library.query import scorers, word_search
from rcdh_keras.search.entry import Prediction
from rcdh_keras.search.in_folder import index_folder
from rcdh_keras.search.in_folder.whole_scan import WholeScan
from tests.samples import rcdh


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


def scored(address, encoder, scores, tags=None):
    """A library of made-up label scores, in the order blue, green, red, yellow."""
    index, scores = rk.open_index(address, encoder.bits), np.asarray(scores, "f")
    predictions = [Prediction.of("all", row) for row in scores]
    ids = [f"shots/IMG_{row}.JPG" for row in range(len(scores))]
    files = [(f"/gone/{id}", "1:1") for id in ids]
    index.add(encoder.hash_labels(scores)["code"], ids, tags, files, predictions=predictions)
    index.commit()
    return rk.Library(address, encoder)


def rows(results):
    return [int(result["id"][10:-4]) for result in results]


@pytest.fixture(params=["local", "stored tables", "milvus"])
def address(request, tmp_path, monkeypatch):
    monkeypatch.setattr(word_search, "_SHORTLISTS", (20, 40))
    if request.param == "stored tables":
        tables = {name: (part, 1) for name, (part, _) in index_folder._TABLES.items()}
        monkeypatch.setattr(index_folder, "_TABLES", tables)
    return f"milvus-lite:{tmp_path}/index.db" if request.param == "milvus" else tmp_path / "index"


def test_an_exclusion_reaches_past_any_shortlist(address, label_encoder):
    scores = [[0.3, 0, 0.99, 0]] * 200 + [[0, 0.99, 0.5, 0.99], [0, 0.99, 0.6, 0.99]]
    library = scored(address, label_encoder, scores)
    results = library.search(text="red -blue")
    assert rows(results) == [201, 200] and all(result["likely"] for result in results)
    assert rows(library.search(text="img_17")) == rows(library.search(text="IMG_17.jpg")) == [17]


def test_the_clearest_come_first_and_or_takes_either(address, label_encoder):
    scores = [[0.9, 0.9, 0.7, 0.9], [0, 0, 0.9999, 0], [0, 0, 0.999, 0], [0.8, 0, 0, 0]]
    scores += [[0, 0, 0.3, 0], [0, 0, 0.95, 0], [0, 0.9, 0, 0]]
    library = scored(address, label_encoder, scores, [[]] * 4 + [["red"]] * 2 + [[]])
    assert rows(library.search(text="red", k=5)) == [5, 4, 1, 2, 0]
    for text, due in (("red or blue", {0, 1, 2, 3, 4, 5}), ("red and blue", {0})):
        assert {*rows(one for one in library.search(text=text) if one["likely"])} == due


@pytest.mark.parametrize("use", ["all", "some", "ignore"])
def test_a_whole_index_is_judged_as_each_entry_is(use, label_encoder, photos, tmp_path):
    random, library = np.random.default_rng(0), rk.Library(tmp_path, label_encoder)
    library.add(photos.subset(slice(30)), tags=use)
    library.add(photos.subset(slice(30, 60)).with_columns([]), tags=use)
    for id in random.choice(photos.ids[:60], 40):
        given, taken = random.choice(photos.label_names, 2, replace=False).tolist()
        library.edit([rk.Edit(str(id), [given], [taken])])
    index, survey = library.index, WholeScan(library.index)
    chances, entries = Chances(index, label_encoder.label_names), list(index.entries())
    for column, name in enumerate(chances.names):
        odds = scorers.Label(index, label_encoder, chances, name).odds(survey)
        found = 1 / (1 + np.exp(-odds[survey.positions([entry.id for entry in entries])]))
        np.testing.assert_allclose(found, [chances.of(one)[column] for one in entries], atol=1e-3)
