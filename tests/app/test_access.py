"""Who may see which photo through `rcdh serve`."""

import io
import os
import re
import shutil
import stat
from pathlib import Path
from unittest import mock

import pytest
from fastapi.testclient import TestClient
from PIL import Image

import rcdh_keras as rk
from tests import samples
from tests.library.albums import retouch, shoot


@pytest.fixture
def start(monkeypatch):
    """Runs the command up to where it would answer. Gives a client, and what was printed."""
    monkeypatch.delenv("RCDH_TOKEN", raising=False)
    monkeypatch.setattr("rcdh_keras.app.server.uvicorn", uvicorn := mock.Mock())

    def started(index, *flags):
        done = samples.rcdh("serve", index, "--port", 0, *flags)
        assert done.status == 0, done.err
        return TestClient(uvicorn.Config.call_args.args[0], "http://localhost"), done.out

    return started


def token_in(printed):
    return re.search(r"/\?token=(\S+)", printed)[1]


def relabel(client, **options):
    return client.put("/photo/labels?id=003.jpg", json=["new"], **options)


def test_every_route_but_health_needs_the_token(index, start):
    client, printed = start(index.place, "--writable")
    for path in {route.path for route in client.app.routes} - {"/health"} | {"/page/main.js"}:
        for offer in ({}, {"auth": ("me", "wrong")}, {"auth": ("", "")}, {"params": {"token": ""}}):
            assert client.get(path, **offer).status_code == 401
    assert relabel(client).status_code == 401 and client.get("/health").status_code == 200
    assert client.get("/", auth=("me", token := token_in(printed))).status_code == 200
    assert relabel(client, headers={"Authorization": f"Bearer {token}"}).status_code == 200


def test_the_printed_address_logs_in_and_leaves_the_address_bar(index, start):
    client, printed = start(index.place)
    reply = client.get(f"/?view=003.jpg&token={token_in(printed)}")
    assert (reply.status_code, str(reply.url)) == (200, "http://localhost/?view=003.jpg")
    assert "httponly" in reply.history[0].headers["set-cookie"].lower()
    assert client.get("/thumbnail?id=003.jpg").status_code == 200


def test_each_library_keeps_a_token_that_only_its_owner_reads(index, start, tmp_path):
    printed = start(index.place)[1]
    file = Path(printed.rpartition("The token is in ")[2].strip())
    assert file.read_text() == token_in(printed) == token_in(start(index.place, "--writable")[1])
    assert stat.S_IMODE(file.stat().st_mode) == 0o600 and not file.is_relative_to(index.place)
    assert token_in(start(shutil.copytree(index.place, tmp_path / "other"))[1]) != file.read_text()
    file.chmod(0o644)
    assert token_in(start(index.place)[1]) != token_in(printed)


def test_a_token_that_cannot_be_kept_is_an_error(index, labels_file, monkeypatch):
    monkeypatch.delenv("RCDH_TOKEN", raising=False)
    monkeypatch.setenv("XDG_STATE_HOME", str(labels_file))
    done = samples.rcdh("serve", index.place, "--port", 0)
    assert done.status == 2 and "Set RCDH_TOKEN" in done.err


def test_a_token_of_ones_own_is_not_printed(index, start, monkeypatch):
    monkeypatch.setenv("RCDH_TOKEN", "sésame")
    client, printed = start(index.place)
    assert "sésame" not in printed and client.get("/info").status_code == 401
    assert client.get("/info", headers={"Authorization": "Bearer sésame".encode()}).is_success


def test_public_opens_reading_alone_and_only_under_known_names(index, start):
    client, printed = start(index.place, "--public", "--writable", "--allow-host", "photos.test")
    assert client.get("/thumbnail?id=003.jpg").status_code == 200
    assert client.get("/info", headers={"Host": "photos.test:80"}).status_code == 200
    assert "--allow-host" in client.get("/info", headers={"Host": "other.test"}).json()["detail"]
    assert relabel(client).status_code == 401
    assert relabel(client, auth=("", token_in(printed))).status_code == 200


@pytest.fixture
def linked(encoder, tmp_path):
    """A library whose source has a link to a file and one to a folder, and a secret beside it."""
    for seed, name in enumerate(["photos/a", "photos/b", "photos/trip/c", "disk/d", "disk/old/e"]):
        shoot(tmp_path / f"{name}.jpg", seed)
    (tmp_path / "photos/d.jpg").symlink_to(tmp_path / "disk/d.jpg")
    (tmp_path / "photos/old").symlink_to(tmp_path / "disk/old")
    (tmp_path / "secret").mkdir()
    Image.new("RGB", (9, 9)).save(tmp_path / "secret/c.jpg")
    (library := rk.Library(tmp_path / "index", encoder)).add(tmp_path / "photos")
    return library


def size_served(client, id):
    reply = client.get("/thumbnail", params={"id": id})
    return Image.open(io.BytesIO(reply.content)).size if reply.is_success else reply.status_code


@pytest.mark.parametrize(
    ("replaced", "target", "id"),
    [
        ("a.jpg", "secret/c.jpg", "a.jpg"),
        ("d.jpg", "secret/c.jpg", "d.jpg"),
        ("trip", "secret", "trip/c.jpg"),
    ],
)
def test_a_link_out_of_the_source_is_not_followed(linked, start, tmp_path, replaced, target, id):
    client, _ = start(tmp_path / "index", "--public")
    assert size_served(client, id) == (64, 48)
    (tmp_path / "photos" / replaced).rename(tmp_path / "aside")
    (tmp_path / "photos" / replaced).symlink_to(tmp_path / target)
    assert size_served(client, id) == 404
    with pytest.warns(UserWarning, match="now a link out of its source"):
        assert linked.update().encoded == 0
    assert size_served(start(tmp_path / "index", "--public")[0], id) == 404
    linked.add(tmp_path / "photos")
    client, _ = start(tmp_path / "index", "--public")
    assert (9, 9) in [size_served(client, one) for one in linked.index.browse(0, 9)]


def test_links_that_were_indexed_or_stay_inside_are_followed(linked, start, tmp_path):
    retouch(tmp_path / "disk/d.jpg")
    retouch(tmp_path / "disk/old/e.jpg")
    (tmp_path / "photos/a.jpg").unlink()
    (tmp_path / "photos/a.jpg").symlink_to("b.jpg")
    (tmp_path / "photos/trip").rename(tmp_path / "disk/trip")
    (tmp_path / "photos/trip").symlink_to(tmp_path / "disk/trip")
    ids, (client, _) = linked.index.browse(0, 9), start(tmp_path / "index", "--public")
    assert [size_served(client, id) for id in ids] == [(64, 48)] * 5
    assert linked.update().skipped == 0


@pytest.mark.skipif(os.geteuid() != 0, reason="Only root can give a link to another account")
def test_another_accounts_link_to_our_photo_is_not_served(linked, start, tmp_path):
    (link := tmp_path / "photos/new.jpg").symlink_to(tmp_path / "secret/c.jpg")
    os.lchown(link, 12345, 12345)
    linked.update()
    assert size_served(start(tmp_path / "index", "--public")[0], "new.jpg") == 404
