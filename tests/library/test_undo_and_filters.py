import json

import pytest
from fastapi.testclient import TestClient

import rcdh_keras as rk
from rcdh_keras.app.api import create_app
from tests.library.albums import labels_by_file, shoot, xmp
from tests.samples import rcdh

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def test_every_change_is_undone_after_a_restart(tagged, top, tmp_path):
    steps = [
        lambda: tagged.relabel("0.jpg", ["n1", "Dog"]),
        lambda: tagged.edit([rk.Edit("2.jpg", ["dog"], ["n1"])]),
        lambda: tagged.rename_label("n1", "n2"),
        lambda: tagged.upload(top / "0.jpg", ["mine"]),
        lambda: tagged.remove(tagged.index.browse(0, 9, ["mine"])),
        lambda: tagged.remove(["1.jpg", "2.jpg"]),
        lambda: tagged.add(rk.data.load(top, exclude=["0.jpg"]), prune=True),
    ]
    states = []
    for step in steps:
        states.append(labels_by_file(tagged, top))
        step()
    assert states[2]["2.jpg"] == {"n2", "Dog"} and len(tagged) == 1
    for due in reversed(states):
        assert rcdh("undo", tmp_path / "index").out.startswith("Undid change")
        library = rk.Library(tmp_path / "index")
        assert labels_by_file(library, top) == due
        assert all(library.read(entry.id) for entry in library.index.entries())
    assert "Edited 0.jpg (undone)" in rcdh("undo", tmp_path / "index", "--list").out
    library.undo(library.changes()[0]["number"])
    assert labels_by_file(library, top) == states[1]


def test_undoing_one_change_leaves_the_later_ones(tagged):
    for name in ("early", "late"):
        tagged.edit([rk.Edit("0.jpg", [name])])
    client = TestClient(create_app(tagged.index, token="t", writable=True))
    assert client.post("/undo").status_code == 401
    client.headers["Authorization"] = "Bearer t"
    number = client.get("/changes").json()[1]["number"]
    assert client.post("/undo", params={"number": number}).json()["undone"]
    assert "is undone" in client.post("/undo", params={"number": number}).json()["detail"]
    assert client.get("/photo", params={"id": "0.jpg"}).json()["labels"] == ["n0", "late"]


@pytest.fixture(scope="module", params=["{}/index", "milvus-lite:{}/index.db"])
def travels(request, label_encoder, tmp_path_factory):
    top = (home := tmp_path_factory.mktemp("travels")) / "photos"
    shoot(top / "2019/a.jpg", 0, 5, ["Places|France|Paris"], "2019:12:31 23:59:00")
    shoot(top / "2020/b.jpg", 1, 1, ["Places|France", "Dog"], "2020:01:01 00:00:00")
    shoot(top / "2020/100%_'x/c.jpg", 2, 0, ["Places|Italy", "dog"], "2020:06:15 12:00:00")
    shoot(top / "d.jpg", 3)
    (top / "d.jpg.xmp").write_text(xmp(4))
    rk.Library(address := request.param.format(home), label_encoder).add(top)
    return address


@pytest.mark.parametrize(
    ("options", "due"),
    [
        ({"from": "2020"}, "bc"),
        ({"until": "2019-12-31"}, "a"),
        ({"from": "2019-12", "until": "2020-01"}, "ab"),
        ({"rating": 4}, "ad"),
        ({"folder": "2020"}, "bc"),
        ({"folder": "100%_'x"}, "c"),
        ({"folder": "202"}, ""),
        ({"label": "Places"}, "abc"),
        ({"label": "france"}, "ab"),
        ({"label": "DOG", "rating": 1}, "b"),
    ],
)
def test_filters_work_alike_everywhere(travels, options, due):
    def letters(results):
        return "".join(sorted(result["id"][-5] for result in results))

    flags = [text for name, value in options.items() for text in (f"--{name}", value)]
    names = {"from": "taken_from", "until": "taken_until", "label": "labels"}
    arguments = {names.get(name, name): value for name, value in options.items()}
    library, client = rk.Library(travels), TestClient(create_app(rk.open_index(travels)))
    for results in (
        library.search(**arguments),
        library.search(id="d.jpg", **arguments),
        library.search(words=["red"], **arguments),
        json.loads(rcdh("search", travels, *flags, "--json").out),
        client.get("/photos", params=options).json(),
        client.get("/search", params=options | {"id": "d.jpg"}).json(),
    ):
        assert letters(results) == due


def test_a_parent_is_a_word_and_years_are_no_labels(travels):
    library = rk.Library(travels)
    assert len(library.label_counts()[0]) == 4
    found = library.search(words=["France"])
    assert {one["id"] for one in found if one["likely"]} == {"2019/a.jpg", "2020/b.jpg"}
    assert "like 2024" in rcdh("search", travels, "--from", "yesterday").err
