"""What the service does before it says that it is ready."""

import os
import socket
from unittest import mock

import pytest

import rcdh_keras as rk
from rcdh_keras.app import accounts, server
from tests import samples

NO_NEW_KERNELS = """if True:
    import sys, numba.extending, rcdh_keras as rk
    from fastapi.testclient import TestClient
    from rcdh_keras.app.api import create_app

    def kernels():
        modules = [module for name, module in [*sys.modules.items()] if "keras.search" in name]
        found = (one for module in modules for one in vars(module).values())
        jitted = filter(numba.extending.is_jitted, found)
        return {(one, kind) for one in jitted for kind in one.signatures}

    client = TestClient(create_app(rk.open_index(sys.argv[1]), writable=True))
    ready = kernels()
    for number in range(60):
        options = {"id": "001.jpg", "look": number % 3 / 2, "label": ["red"][: number % 2]}
        assert client.get("/search", params=options).status_code == 200
        if number % 20 == 0:
            assert client.put("/photo/labels?id=002.jpg", json=[str(number)]).status_code == 200
    assert client.get("/search?id=001.jpg&word=red").status_code == 200
    print(bool(ready), kernels() - ready)
"""


@pytest.mark.slow
def test_no_request_waits_for_a_kernel(label_encoder, photos, tmp_path):
    rk.Library(tmp_path, label_encoder).add(photos)
    assert samples.python("-c", NO_NEW_KERNELS, tmp_path).stdout == "True set()\n"


def test_the_system_names_the_owner_of_an_open_connection(monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        if not accounts.can_tell():
            pytest.skip("This system lists no sockets")
        client = socket.create_connection(there := listener.getsockname())
        with listener.accept()[0], monkeypatch.context() as patch:
            assert accounts.is_our_own(here := client.getsockname(), there)
            patch.setattr(os, "geteuid", lambda: os.getuid() + 1)
            assert not accounts.is_our_own(here, there)
            patch.undo()
            client.close()
            assert not accounts.is_our_own(here, there)


def test_where_the_system_cannot_tell_it_warns(index, monkeypatch, capsys):
    monkeypatch.delenv("RCDH_TOKEN", raising=False)
    monkeypatch.setattr(accounts, "_TABLES", ())
    monkeypatch.setattr(server, "uvicorn", mock.Mock())
    with pytest.warns(UserWarning, match="proxy or tunnel that does not show itself"):
        server.serve(str(index.place), None, "127.0.0.1", 0, writable=True)
    assert "/?token=" in capsys.readouterr().out
