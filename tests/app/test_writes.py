import errno
import json
import shutil
import tracemalloc
from pathlib import Path

import pytest
from fastapi.testclient import TestClient

import rcdh_keras as rk
from benchmarks.soak import soak
from rcdh_keras.app.api import create_app
from rcdh_keras.search.in_folder import index_folder

WRITES = [("POST", "/photos"), ("PUT", "/photo/labels?id=003.jpg"), ("DELETE", "/photo?id=003.jpg")]


@pytest.fixture
def client(index):
    return TestClient(create_app(index, writable=True))


@pytest.fixture
def photo(photos):
    return Path(photos.paths[3]).read_bytes()


def stored(tmp_path, id):
    return rk.open_index(tmp_path / "index").get([id])[0]


def test_each_write_is_stored_when_it_is_answered(client, photo, tmp_path):
    reply = client.post(
        "/photos?label=sea", files={"image": ("../a.html", photo)}, data={"label": "é"}
    )
    id = reply.json()["id"]
    assert reply.status_code == 201 and sorted(stored(tmp_path, id).labels) == ["sea", "é"]
    (file,) = (tmp_path / "index/uploads").iterdir()
    assert (file.name, file.suffix, file.read_bytes()) == (id, ".jpg", photo)
    hits = client.get("/search", params={"id": "003.jpg", "label": "sea"}).json()
    assert [(hit["id"], hit["distance"]) for hit in hits] == [(id, 0)]
    for body, labels in (({"labels": [" sky "]}, ["sky"]), ([], [])):
        reply = client.put("/photo/labels", params={"id": id}, json=body)
        assert reply.json()["labels"] == stored(tmp_path, id).labels == labels
    assert client.delete("/photo", params={"id": id}).status_code == 200
    assert stored(tmp_path, id) is None and not file.exists()
    assert client.delete("/photo", params={"id": id}).status_code == 404


def test_deleting_leaves_the_users_own_file(client, photos, tmp_path):
    assert client.delete("/photo?id=003.jpg").json()["labels"]
    assert stored(tmp_path, "003.jpg") is None and Path(photos.paths[3]).is_file()


def test_a_refused_write_changes_nothing(client, photo, tmp_path):
    before = sorted((tmp_path / "index").rglob("*"))
    for reply, status in [
        (client.post("/photos", files={"image": photo[:900]}), 422),
        (client.post("/photos", files={"image": photo}, data={"id": "mine.jpg"}), 422),
        (client.post("/photos", files={"image": photo}, data={"label": "a\nb"}), 422),
        (client.put("/photo/labels?id=003.jpg"), 422),
        (client.put("/photo/labels?id=003.jpg", json={"label": ["red"]}), 422),
        (client.put("/photo/labels?id=003.jpg", json=[" "]), 422),
        (client.put("/photo/labels?id=nothing", json=[]), 404),
    ]:
        assert reply.status_code == status
    assert sorted((tmp_path / "index").rglob("*")) == before


def test_a_write_that_fails_is_not_kept_for_later(client, tmp_path, monkeypatch):
    def full(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(index_folder, "_write_array", full)
        reply = client.delete("/photo?id=003.jpg")
    assert reply.status_code == 507 and "No space" in reply.json()["detail"]
    assert client.delete("/photo?id=004.jpg").status_code == 200
    assert stored(tmp_path, "003.jpg") and client.get("/info").json()["photos"] == 119


def test_who_may_write(index, client, tmp_path):
    for asking, headers, reason in [
        (TestClient(create_app(index)), {}, "--writable"),
        (client, {"Origin": "https://other.example"}, "other sites"),
        (client, {"Origin": "null"}, "other sites"),
        (client, {"Sec-Fetch-Site": "same-site"}, "other sites"),
    ]:
        for method, route in WRITES:
            reply = asking.request(method, route, headers=headers)
            assert reply.status_code == 403 and reason in reply.json()["detail"]
    guarded = TestClient(create_app(index, token="t", writable=True), client=("192.0.2.1", 1))
    other_site = {"auth": ("", "t"), "headers": {"Sec-Fetch-Site": "cross-site"}}
    assert guarded.request(*WRITES[2]).status_code == 401
    assert guarded.request(*WRITES[2], **other_site).status_code == 403
    assert stored(tmp_path, "003.jpg")
    own_page = {"auth": ("", "t"), "headers": {"Origin": "http://testserver"}}
    assert guarded.request(*WRITES[2], **own_page).status_code == 200


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_no_answered_write_is_lost_to_a_kill(label_export, photos, tmp_path):
    answered = soak(label_export, photos, tmp_path, kills=16)
    assert all(answered[kind] for kind in ("upload", "relabel", "delete", "search"))


def test_a_write_with_a_key_is_made_once_whatever_came_between(album, photos, tmp_path):
    def client():
        return TestClient(create_app(rk.open_index(folder), writable=True))

    folder, file = shutil.copytree(album, tmp_path / "index"), Path(photos.paths[0]).read_bytes()
    writes = [
        ("PATCH", "/photos/labels", {"json": [{"id": "000.jpg", "add": ["ant"]}]}),
        ("POST", "/undo", {}),
        ("POST", "/photos", {"files": {"image": ("new.jpg", file)}}),
        ("DELETE", "/photo", {"params": {"id": "000.jpg"}}),
        ("PATCH", "/photos/labels", {"json": [{"id": "001.jpg", "forget": ["ant"]}]}),
    ]
    for service in (client(), client()):
        answers = [
            service.request(method, path, headers={"Idempotency-Key": f"{at}"}, **rest).json()
            for at, (method, path, rest) in enumerate(writes)
        ]
        assert [one.get("change", one.get("number")) for one in answers] == [1, 1, 3, 4, 0]
    assert len(service.get("/changes").json()) == 4 and len([*folder.glob("uploads/*")]) == 1
    assert service.get("/changes?removals=true").json()[0]["what"] == "Removed 000.jpg"


@pytest.mark.parametrize("most_in_order", [200_000, 10])
def test_a_cursor_goes_through_all_photos(most_in_order, index, monkeypatch):
    monkeypatch.setattr("rcdh_keras.library.query.browsing.MOST_IN_ORDER", most_in_order)
    client, ids, cursor = TestClient(create_app(index)), [], ""
    while cursor is not None:
        reply = client.get("/photos", params={"cursor": cursor, "k": 50})
        ids, cursor = ids + [one["id"] for one in reply.json()], reply.headers.get("X-Cursor")
    assert sorted(ids) == sorted(index.browse(0, 200)) and (ids == sorted(ids)) == (
        most_in_order > 10
    )
    for cursor in ("x", "[]", '{"at": -1}', '{"after": []}'):
        assert client.get("/photos", params={"cursor": cursor}).status_code == 422


def test_a_key_that_comes_with_another_request_is_refused(client, photo, photos, tmp_path):
    other = Path(photos.paths[4]).read_bytes()
    writes = [
        ("PATCH", "/photos/labels", {"json": [{"id": "003.jpg", "add": ["ant"]}]}),
        ("PATCH", "/photos/labels", {"json": [{"id": "003.jpg", "remove": ["ant"]}]}),
        ("POST", "/photos", {"files": {"image": photo}}),
        ("POST", "/photos", {"files": {"image": other}}),
        ("POST", "/photos?label=bee", {"files": {"image": photo}}),
        ("DELETE", "/photo?id=005.jpg", {}),
        ("DELETE", "/photo?id=006.jpg", {}),
        ("POST", "/undo", {}),
    ]

    def send(write, key):
        return client.request(*write[:2], headers={"Idempotency-Key": str(key)}, **write[2])

    for key, first in enumerate(writes):
        assert send(first, key).is_success
        log = client.get("/changes").json()
        for write in writes:
            reply = send(write, key)
            assert reply.is_success if write is first else "another request" in reply.text
            assert reply.status_code < 500
        assert client.get("/changes").json() == log
    assert len([*tmp_path.glob("index/uploads/*")]) == 3


MANY = range(100_000)


@pytest.mark.parametrize(
    ("method", "body"),
    [
        ("PUT", [f"{number}" for number in range(1001)]),
        ("PUT", {"labels": ["a" for _ in MANY]}),
        ("PUT", [0 for _ in MANY]),
        ("PUT", {"labels": [], **dict.fromkeys(MANY, 0)}),
        ("PATCH", [0 for _ in MANY]),
        ("PATCH", [{"id": "003.jpg", "add": [0] * 1000}] * 300),
        ("PATCH", [{"id": "003.jpg", **dict.fromkeys(MANY, 0)}]),
        ("PATCH", [{"id": "003.jpg", "add": [f"{a} {b}" for b in range(999)]} for a in range(30)]),
        ("PUT", ["a" * 5 * 2**20]),
    ],
)
def test_a_long_body_costs_little_and_gets_a_short_answer(client, method, body):
    route = "/photo/labels?id=003.jpg" if method == "PUT" else "/photos/labels"
    text, headers = json.dumps(body), {"Content-Type": "application/json"}
    tracemalloc.start()
    reply = client.request(method, route, content=text, headers=headers)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert reply.status_code in (413, 422) and len(reply.content) < 1000 and peak < 40e6
