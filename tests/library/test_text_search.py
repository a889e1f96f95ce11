"""A library that answers free text."""

import functools
import json
import shutil
import warnings

import numpy as np
import pytest
from fastapi.testclient import TestClient

import rcdh_keras as rk
from rcdh_keras.app.api import create_app
from rcdh_keras.encoding.label_scorer import LabelScorer
from rcdh_keras.library.indexing import text_coding
from rcdh_keras.library.query import word_search
from rcdh_keras.models.tags import THRESHOLD
from rcdh_keras.search.in_folder import index as folder_index
from tests import samples
from tests.library import stand_ins
from tests.library.stand_ins import WIDTH


@pytest.fixture(autouse=True)
def colours(monkeypatch):
    """Smaller numbers, so that 120 photos are a large library."""
    encoder = stand_ins.colours()
    for module in (text_coding, folder_index):
        monkeypatch.setattr(module, "FEWEST_PHOTOS", 50)
    monkeypatch.setattr(text_coding, "SAMPLE", 80)
    monkeypatch.setattr(word_search, "_SHORTLISTS", (20,))
    monkeypatch.setattr("rcdh_keras.library.query.lookup.encoder_place", lambda *_: "colours")
    for home in ("rcdh_keras", "rcdh_keras.library.query.lookup"):
        monkeypatch.setattr(f"{home}.open_encoder", lambda address: encoder)
    return encoder


@pytest.fixture(params=["local", "milvus"])
def library(request, colours, plain_folder, tmp_path):
    address = tmp_path / "index" if request.param == "local" else f"milvus-lite:{tmp_path}/i.db"
    (library := rk.Library(address, colours)).add(plain_folder)
    return library


def codes_of(library):
    return {entry.id: entry.text_code.tobytes() for entry in library.index.entries()}


def test_a_word_that_scores_low_is_likely_by_its_lead(library, colours, photos, monkeypatch):
    monkeypatch.setattr(colours, "text_logit", lambda: (60, -80))
    found = [one["id"] for one in library.search(text="crimson", k=120) if one["likely"]]
    assert found and all("red" in photos.labels_of(photos.ids.index(id)) for id in found)
    assert not library.search(text="a giraffe")[0]["likely"]


def test_texts_photos_labels_and_filters(library, photos):
    shown = {id: {*photos.labels_of(row)} for row, id in enumerate(photos.ids)}

    def likely(*photo, **query):
        return [one["id"] for one in library.search(*photo, k=120, **query) if one["likely"]]

    red = {id for id in shown if "red" in shown[id]}
    assert {*likely(text="something crimson")} == red and not likely(text="a giraffe")
    assert {*likely(text="crimson without azure")} == {i for i in red if "blue" not in shown[i]}
    assert {*likely(text="crimson or lime")} == {i for i in shown if shown[i] & {"red", "green"}}
    assert all(shown[one["id"]] == {"red"} for one in library.search(text="crimson -lime", k=3))

    green = next(id for id in shown if shown[id] == {"green"})
    for query in ({"id": green}, {"photo": library.path(green)}):
        assert all(shown[one["id"]] == {"green"} for one in library.search(k=5, **query))
        both = library.search(text="crimson", k=3, **query)
        assert all(shown[one["id"]] == {"green", "red"} for one in both)

    wrong = library.search(text="crimson")[0]["id"]
    library.edit([rk.Edit(green, ["crimson", "Rex"]), rk.Edit(wrong, ["Rex"], ["crimson"])])
    found = likely(text="crimson")  # Now a label, which the tower still helps with.
    assert found[0] == green and {*found[1:]} == red - {wrong}
    assert likely(text="Rex with lime things") == [green]
    assert likely(text="something crimson", labels=["Rex"]) == [wrong]
    assert {*likely(text='"crimson"')} == red
    assert "green" in shown[library.search(text="lime -crimson")[0]["id"]]


def test_no_edit_move_or_undo_needs_the_photo_again(library, colours):
    before, count = codes_of(library), colours.runtime.encoded
    library.relabel("001.jpg", ["x"])
    library.rename_label("x", "y")
    library.remove("002.jpg")
    assert "002.jpg" not in [one["id"] for one in library.search(text="lime", k=120)]
    library.undo()
    library.update()
    assert codes_of(library) == before and colours.runtime.encoded == count


def test_floats_until_the_coder_is_fitted_on_a_random_sample(
    colours, photos, tmp_path, monkeypatch
):
    library, seen = rk.Library(tmp_path / "index", colours), []
    library.add(photos.subset(slice(10)), text_bytes=20)
    library.remove(photos.ids[0])
    assert library.entry(photos.ids[1]).text_code.shape == (WIDTH,)
    fit = rk.HammingIndex.fit_text_coder

    def watched(index, *arguments):
        assert len(rk.Library(tmp_path / "index").search(text="lime", k=200)) == len(index)
        seen.extend(index.browse(0, 200))
        fit(index, *arguments)

    monkeypatch.setattr(rk.HammingIndex, "fit_text_coder", watched)
    library.add(photos)
    assert 80 <= len(seen) <= 89 and 10 < len({*seen} & {*photos.ids[90:]}) < 30
    library.undo()
    assert {*map(len, (before := codes_of(library)).values())} == {20} and len(before) == 120
    library.upload(photos.paths[3])
    assert codes_of(library).items() > before.items()
    with pytest.raises(rk.InputError, match="text codes of 20 bytes"):
        library.add(photos, text_bytes=36)


@pytest.mark.parametrize(("first", "drifts"), [("without red", True), ("any", False)])
def test_drift_is_said(first, drifts, colours, photos, tmp_path):
    rows = np.flatnonzero(photos.labels[:, 2] == 0) if drifts else slice(90)
    (library := rk.Library(tmp_path, colours)).add(photos.subset(rows), text_bytes=12)
    with warnings.catch_warnings(record=True, action="always") as caught:
        library.add(photos)
    assert any("fitting again" in str(one.message) for one in caught) == drifts


@pytest.mark.parametrize("part", ["text_coder", "text_codes"])
def test_damage_is_repaired(part, colours, plain_folder, tmp_path):
    (library := rk.Library(tmp_path, colours)).add(plain_folder, text_bytes=20)
    library.edit([rk.Edit("001.jpg", ["mine"])])
    library.remove("002.jpg")
    for file in tmp_path.glob(f"*.{part}.npy"):
        file.write_bytes(file.read_bytes()[:-1])
    with pytest.warns(UserWarning, match="was repaired"):
        (library := rk.Library(tmp_path)).update()
    library.undo()
    index = library.index
    assert library.entry("001.jpg").labels == ["mine"] and index.text_coder.code_bytes == 20
    vectors = colours.run([library.read(id) for id in codes_of(library)])["image_vector"]
    assert [*codes_of(library).values()] == [*map(bytes, index.text_coder.encode(vectors))]
    assert len(index) == 120


def test_what_cannot_be_answered_is_said(colours, encoder, plain_folder, tmp_path):
    with pytest.raises(rk.InputError, match="no text tower"):
        rk.Library(tmp_path / "a", encoder).add(plain_folder, text_bytes=36)
    with pytest.raises(rk.InputError, match="from 12 to 256"):
        rk.Library(tmp_path / "b", colours).add(plain_folder, text_bytes=4)
    with pytest.raises(rk.InputError, match="Milvus keeps"):
        rk.Library(f"milvus-lite:{tmp_path}/i.db", colours).add(plain_folder, text_bytes=36)
    (library := rk.Library(tmp_path / "c", colours)).add(plain_folder / "001.jpg")
    library.index.add([[0]], ["bare"])
    with pytest.warns(UserWarning, match="1 photos were indexed without a text tower"):
        assert len(library.search(text="lime")) == 1


def test_the_commands_and_the_service(plain_folder, tmp_path):
    folder, index = shutil.copytree(plain_folder, tmp_path / "photos"), tmp_path / "index"
    done = samples.rcdh("index", "colours", folder, "--out", index, "--text-bytes", 36)
    assert "120 encoded" in done.out and rk.open_index(index).text_coder.code_bytes == 36
    search = functools.partial(samples.rcdh, "search", index, "--text")
    assert "None of these is likely" in search("a giraffe").err
    done = search("a crimson thing, no lime", "--json")
    assert 'Understood as: "a crimson thing", no "lime".' in done.err
    with TestClient(create_app(rk.open_index(index))) as client:
        reply = client.get("/search", params={"text": "a crimson thing, no lime"})
        assert client.get("/info").json()["text"]
        assert client.get("/search", params={"text": "x" * 501}).status_code == 422
    assert [one | {"path": str(folder / one["id"])} for one in reply.json()] == json.loads(done.out)
    assert json.loads(reply.headers["X-Understood"])["texts"] == ["lime", "a crimson thing"]


def test_search_suggestions_and_questions_judge_a_label_alike(colours, plain_folder, tmp_path):
    (library := rk.Library(tmp_path / "index", colours)).add(plain_folder)
    first, *others = (entry.id for entry in library.index.entries())
    library.edit([rk.Edit(first, ["crimson", "lemon"])])
    found = library.search(words=["crimson"], k=120)
    likely = {one["id"] for one in found if one["likely"]} - {first}
    scores = {id: library.suggest_tags(library.entry(id).file.path) for id in others}
    assert 0 < len(likely) < len(others)
    assert likely == {id for id in others for tag in scores[id] if tag["label"] == "crimson"}
    for asked in library.questions(50, ["crimson"]):
        assert (asked["score"] > THRESHOLD) == (asked["id"] in likely)


def test_a_name_may_come_twice_and_a_label_have_two_columns():
    scorer = LabelScorer(["cat", "dog", "Cat", "cat", "yak"], ["cat", "dog", "cat"], None)
    scores = scorer({"query_code": [0], "label_scores": np.array([[0.25, 0.5, 0.75]])})
    assert scores.tolist() == [[0.75, 0.5, 0.75, 0.75, 0]] and scorer.unjudged == ["yak"]
