"""Milvus's refusals, from a server that stands before milvus-lite and fails where it is told to."""

from unittest import mock

import grpc
import numpy as np
import pytest
from fastapi.testclient import TestClient

import rcdh_keras as rk
from rcdh_keras.app.api import create_app
from rcdh_keras.search.in_milvus import connection
from tests import samples
from tests.search.milvus_gate import serving

Status = grpc.StatusCode


@pytest.fixture
def gate(encoder, photos, tmp_path):
    rk.Library(f"milvus-lite:{tmp_path}/index.db", encoder).add(photos.subset(slice(9)))
    with serving(tmp_path / "index.db") as gate:
        yield gate


def test_each_failure_is_named_by_the_command_and_over_http(gate, photos):
    client = TestClient(create_app(rk.open_index(f"{gate.host}/photos")))
    for status, cause in {
        Status.DEADLINE_EXCEEDED: "did not answer in time",
        Status.PERMISSION_DENIED: "denied a permission",
        Status.RESOURCE_EXHAUSTED: "past a quota",
        Status.INVALID_ARGUMENT: "as the test asked",
    }.items():
        gate.failures = {"Search": status}
        done = samples.rcdh("search", f"{gate.host}/photos", photos.paths[0])
        assert done.status == 2 and cause in done.err and "Traceback" not in done.err
        reply = client.get("/search?id=001.jpg")
        assert reply.status_code == 503 and cause in reply.json()["detail"]


def test_a_wrong_token_is_not_an_unreachable_server(gate):
    gate.failures = {"Connect": Status.UNAUTHENTICATED}
    with pytest.raises(rk.UnavailableError, match=r"refused the token\. Set MILVUS_TOKEN"):
        rk.open_index(f"{gate.host}/photos")


def test_a_read_only_account_searches_the_database_that_it_chose(gate, photos):
    writes = ("LoadCollection", "Upsert", "Insert", "Delete", "CreateCollection")
    gate.failures = dict.fromkeys(writes, Status.PERMISSION_DENIED)
    library = rk.Library(f"{gate.host}/archive/photos")
    gate.databases.clear()
    assert library.search(photos.paths[1])[0]["distance"] == 0 and gate.databases == {"archive"}
    with pytest.raises(rk.UnavailableError, match="denied a permission"):
        library.remove("001.jpg")


def test_the_commands_error_is_one_line(gate, photos):
    gate.failures = {"Query": Status.PERMISSION_DENIED}
    code = "from rcdh_keras.cli.main import main\ntry: main()\nexcept SystemExit: pass"
    assert samples.python("-c", code, "remove", f"{gate.host}/photos", "a").stderr.count("\n") == 1


@pytest.mark.slow
def test_more_labels_than_one_query_returns_reopen_with_the_look_codes(database):
    address, names = f"milvus-lite:{database}/many", [f"label {n}" for n in range(17_000)]
    codes = np.arange(17, dtype=np.uint8)[:, None]
    labels = [names[at::17] for at in range(17)]
    rk.open_index(address, 8).add(codes, range(17), labels, look_codes=codes)
    again = rk.open_index(address)
    assert again.label_names == sorted(names) and again.look_bits == 8


def test_each_spelling_of_an_address_has_the_same_catalogue(gate):
    rk.Library(f"{gate.host}/photos").relabel("001.jpg", ["mine"])
    other = rk.Library(f"{gate.host.replace('127.0.0.1', 'LocalHost')}/default/photos")
    assert other.undo()["photos"] == ["001.jpg"]


def test_a_catalogue_under_an_earlier_spelling_is_found(tmp_path, monkeypatch):
    monkeypatch.setenv("RCDH_CATALOGUES", str(tmp_path))
    (earlier := tmp_path / "localhost%3A19530%2Fphotos").mkdir()
    assert connection.home_of("milvus://127.0.0.1/photos") == earlier
    assert connection.home_of("milvus://127.0.0.1:19531/photos") != earlier


def test_loading_gets_more_time_than_a_search(tmp_path):
    (link := connection.Connection(f"milvus-lite:{tmp_path}/a.db", True)).client = mock.Mock()
    link.load("photos")
    assert link.client.load_collection.call_args.kwargs["timeout"] >= 600


def test_milvus_lite_may_be_slow_to_start(tmp_path, monkeypatch):
    server = pytest.importorskip("milvus_lite.server").Server
    slowly, command = ["sh", "-c", 'sleep 2; exec "$@"', "sh"], server.args.fget
    monkeypatch.setattr(server, "args", property(lambda self: [*slowly, *command(self)]))
    assert len(rk.open_index(f"milvus-lite:{tmp_path}/slow.db", 8)) == 0
