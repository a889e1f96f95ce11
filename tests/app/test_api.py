import io
import shutil
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path

import pytest
from fastapi.testclient import TestClient
from PIL import Image

import rcdh_keras as rk
from rcdh_keras.app import guard
from rcdh_keras.app.api import create_app
from rcdh_keras.app.server import serve
from rcdh_keras.encoding.runtimes import tf_serving as serving_client
from rcdh_keras.library import current
from rcdh_keras.serving.server_config import register
from tests import samples
from tests.data.test_images import claiming_to_be_huge
from tests.serving.servers import StandIn


@pytest.fixture
def client(index, encoder, monkeypatch):
    monkeypatch.setattr("rcdh_keras.library.query.lookup.open_encoder", lambda address: encoder)
    with TestClient(create_app(index)) as client:
        yield client


@pytest.fixture
def photo(photos):
    return Path(photos.paths[3]).read_bytes()


def search(client, data, query=""):
    return client.post(f"/search?{query}", files={"image": ("photo.jpg", data)})


def test_search_by_upload_and_by_id(client, photo, photos, index, encoder):
    distances, ids = index.search(encoder.run([photo])["query_code"], 7)
    found = search(client, photo, "k=7").json()
    assert [(hit["id"], hit["distance"]) for hit in found] == list(
        zip(ids[0], distances[0], strict=True)
    )
    assert client.get("/search", params={"id": photos.ids[3], "k": 7}).json() == found
    filtered = search(client, photo, "k=200&label=red&label=green").json()
    assert len(filtered) == photos.labels[:, 1:3].all(1).sum() and all(
        "red" in hit["labels"] for hit in filtered
    )


@pytest.mark.slow
def test_search_by_id_uses_the_query_code_of_a_dual_encoder(photos, photo, tmp_path):
    encoder = rk.open_encoder(
        rk.export(samples.trained_model(photos, method="listwise-dual"), tmp_path / "dual")
    )
    rk.Library(index := rk.open_index(f"milvus-lite:{tmp_path}/dual.db", 20), encoder).add(photos)
    client = TestClient(create_app(index))
    assert (
        client.get("/search", params={"id": photos.ids[3]}).json() == search(client, photo).json()
    )


def test_only_indexed_photos_are_served(client, photos):
    first = client.get("/photos?k=1").json()[0]["id"]
    assert Image.open(io.BytesIO(client.get("/thumbnail", params={"id": first}).content)).size == (
        48,
        40,
    )
    for id in (photos.paths[1], "../index/index.json", "labels.csv", "7", "9" * 5000):
        assert client.get("/thumbnail", params={"id": id}).status_code == 404


def test_limits_give_a_reason(client, photo):
    head = b'--b\r\nContent-Disposition: form-data; name="image"; filename="a"\r\n\r\n'
    chunked = {
        "content": iter([head, *[bytes(2**20)] * 33]),
        "headers": {"content-type": "multipart/form-data; boundary=b"},
    }
    for reply, status, reason in [
        (search(client, photo[:900]), 422, "damaged"),
        (search(client, b""), 422, "empty"),
        (search(client, photo, "k=1001"), 422, "k: "),
        (search(client, photo, "label=pink"), 422, "no label 'pink'"),
        (client.post("/search"), 422, "`image`"),
        (search(client, claiming_to_be_huge("jpeg")), 413, "megapixels"),
        (search(client, bytes(guard.MAX_UPLOAD_BYTES + 1)), 413, "32 MiB"),
        (client.post("/search", **chunked), 413, "32 MiB"),
    ]:
        assert reply.status_code == status and reason in reply.json()["detail"]


def test_options_in_the_form_count(client, photo):
    form = {"k": "3", "label": ["red", "green"]}
    found = client.post("/search", files={"image": photo}, data=form).json()
    assert len(found) == 3 and found == search(client, photo, "k=3&label=red&label=green").json()


def test_no_option_is_passed_over(client, photo):
    def with_form(query="", **form):
        return client.post(f"/search?{query}", files={"image": photo}, data=form)

    damaged = {"content": b"?", "headers": {"content-type": "multipart/form-data; boundary=b"}}
    for reply, reason in [
        (search(client, photo, "radius=2"), "radius: not an option"),
        (with_form(radius="2"), "radius: not an option"),
        (with_form(labels="red"), "There are: k, label"),
        (with_form(k="many"), "k: "),
        (with_form("k=3", k="4"), "k: given 2 times"),
        (client.post("/search", files=[("image", photo)] * 2), "image: given 2 times"),
        (client.post("/search", files={"photo": photo}), "photo: not an option"),
        (client.post("/search", **damaged), "ultipart"),
        (client.get("/search?id=003.jpg&rerank=1"), "rerank: not an option"),
        (client.get("/photos?limit=3"), "limit: not an option"),
    ]:
        assert reply.status_code in (400, 422) and reason in reply.json()["detail"]


def test_label_counts(client, photos):
    red = photos.labels[photos.labels[:, 2] == 1]
    assert list(client.get("/labels").json().values()) != list(red.sum(0))
    counts = client.get("/labels?label=red").json()
    assert [counts[name] for name in photos.label_names[1:]] == red.sum(0)[1:].tolist()


def test_photos_that_moved_are_explained_and_found(photos, encoder, labels_file, tmp_path):
    folder = shutil.copytree(labels_file.parent, tmp_path / "pics")
    (library := rk.Library(tmp_path / "index", encoder)).add(folder)
    folder = folder.rename(tmp_path / "elsewhere")
    with pytest.warns(UserWarning, match="--images"):
        client = TestClient(create_app(library.index))
    assert "--images" in client.get("/info").json()["notice"]
    assert "--images" in client.get("/thumbnail?id=003.jpg").json()["detail"]
    client = TestClient(create_app(library.index, images=folder))
    assert "notice" not in client.get("/info").json()
    assert client.get("/thumbnail?id=003.jpg").status_code == 200


def test_waiting_uploads_share_a_batch_and_a_full_queue_is_refused(client, photo, monkeypatch):
    run, sizes, go = rk.Encoder.run, [], threading.Event()

    def held(encoder, files):
        sizes.append(len(files))
        go.wait(30)
        return run(encoder, files)

    monkeypatch.setattr(rk.Encoder, "run", held)
    monkeypatch.setattr(guard, "MAX_WAITING_SEARCHES", 6)
    with ThreadPoolExecutor(7) as pool:
        replies = [pool.submit(search, client, photo) for _ in range(7)]
        refused = next(as_completed(replies)).result()
        assert client.get("/health").status_code == 200
        time.sleep(0.5)
        go.set()
    assert refused.status_code == 503 and "waiting" in refused.json()["detail"]
    assert (
        sum(reply.result().status_code == 200 for reply in replies) == sum(sizes) == 6 > len(sizes)
    )


def test_an_updated_index_is_picked_up_and_a_damaged_one_is_not(client, tmp_path, monkeypatch):
    monkeypatch.setattr(current, "_SECONDS_BETWEEN_REFRESHES", 0)
    writer = rk.open_index(tmp_path / "index")
    writer.remove(["003.jpg"])
    writer.commit()
    assert client.get("/info").json()["photos"] == 119
    (tmp_path / "index/index.json").write_text("{")
    with pytest.warns(UserWarning, match="earlier index"):
        assert client.get("/info").json()["photos"] == 119


def test_metrics_and_docs(client, photo):
    search(client, photo)
    text = client.get("/metrics").text
    assert (
        'rcdh_requests_total{route="/search",status="200"} 1.0' in text
        and "rcdh_index_photos 120" in text
    )
    assert (
        "/search" in client.get("/openapi.json").json()["paths"]
        and "https://" not in client.get("/docs").text
    )


@pytest.mark.parametrize("protocol", ["grpc", "rest"])
def test_the_service_recovers_when_its_encoder_comes_back(
    index, exported, photo, tmp_path, protocol, monkeypatch
):
    monkeypatch.setattr(serving_client, "_PAUSES", (0.01,))
    shutil.copytree(exported, tmp_path / "colours/1")
    server = StandIn(register(tmp_path / "colours").parent)
    server.start()
    client = TestClient(create_app(index, server.address(protocol, "colours")))
    server.stop()
    assert search(client, photo).status_code == client.get("/health").status_code == 503
    server.start()
    assert any(client.get("/health").status_code == 200 or time.sleep(0.1) for _ in range(100))
    assert search(client, photo).status_code == 200
    server.stop()


def test_an_unknown_host_is_named_as_the_cause(monkeypatch):
    def refuse(*args, **kwargs):
        raise OSError(socket.EAI_NONAME, "Name not known (while attempting to bind on address)")

    monkeypatch.setattr("rcdh_keras.app.server.open_index", lambda address: None)
    monkeypatch.setattr(socket, "create_server", refuse)
    with pytest.raises(ValueError, match=r"nowhere:80 \(Name not known\)\. Give"):
        serve("index", None, "nowhere", 80)
