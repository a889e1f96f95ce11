"""No damaged file and no interrupted write loses an edit."""

import errno
import os
import shutil
from unittest import mock

import pytest
from fastapi.testclient import TestClient

import rcdh_keras as rk
from rcdh_keras import storage
from rcdh_keras.app.api import create_app
from rcdh_keras.library import adopting
from rcdh_keras.search.in_folder import guards, index_folder
from tests.library.albums import shoot
from tests.samples import rcdh
from tests.search.milvus_gate import serving

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def flip(file):
    content = bytearray(file.read_bytes())
    at = content.find(b"n1")
    content[at if at >= 0 else len(content) - 1] ^= 4
    file.write_bytes(content)


DAMAGE = {"delete": os.unlink, "flip": flip, "cut": lambda f: os.truncate(f, f.stat().st_size // 2)}


def state(folder):
    entries = rk.open_index(folder).entries()
    return {e.id: (e.code.tolist(), sorted(e.labels), e.absent_labels) for e in entries}


@pytest.fixture
def worked(tagged, top, tmp_path):
    """The folder of a library with each kind of work in it."""
    tagged.edit([rk.Edit("1.jpg", remove=["cat"])])
    tagged.rename_label("n2", "two")
    tagged.remove("3.jpg")
    tagged.upload(shoot(tmp_path / "upload.jpg", 9), ["mine"])
    return tmp_path / "index"


@pytest.mark.parametrize("damage", DAMAGE)
def test_one_command_mends_any_file(worked, damage, tmp_path):
    due, whole = state(worked), shutil.copytree(worked, tmp_path / "whole")
    names = [file.name for file in whole.glob("*.*") if file.stat().st_size]
    assert {"index.json", "catalogue.sqlite"} < {*names} and len(names) > 10
    for name in names:
        DAMAGE[damage](worked / name)
        done = rcdh("update", worked)
        assert not done.status and state(worked) == due, (name, done.err)
        assert name in done.err or name in ("index.copy.json", "readings.zlib")
        assert "copies/catalogue-" in done.err or name != "catalogue.sqlite"
        shutil.rmtree(worked)
        shutil.copytree(whole, worked)


@pytest.mark.parametrize("lost", ["index.* *.npy", "catalogue*", "index.json catalogue.sqlite"])
def test_either_half_is_enough(worked, lost):
    due = state(worked)
    for file in [file for pattern in lost.split() for file in worked.glob(pattern)]:
        shutil.rmtree(file) if file.is_dir() else file.unlink()
    assert not rcdh("update", worked).status and state(worked) == due
    assert rk.Library(worked).rename_label("two", "second") == 1


def test_with_both_damaged_the_whole_entries_still_count(worked):
    due = state(worked)
    (worked / "catalogue.sqlite").unlink()
    next(worked.glob("*.notes.npy")).unlink()
    assert not rcdh("update", worked).status
    assert {id: state(worked)[id] for id in due} == due


def test_labels_are_read_and_edited_while_the_index_is_lost(worked, top, tmp_path):
    for file in worked.glob("*.npy"):
        file.unlink()
    assert "rcdh update" in rcdh("search", worked, "--id", "0.jpg").err
    assert "1  two" in rcdh("labels", worked).out
    assert "of 4 photos" in rcdh("labels", worked, "--out", tmp_path / "all.csv").out
    top.rename(tmp_path / "offline")
    (library := rk.Library(worked)).relabel("0.jpg", ["still"])
    assert library.photos().labels_of(0) == ["still"]
    assert "3 photos wait for their codes" in rcdh("update", worked).err
    (tmp_path / "offline").rename(top)
    library.update()
    assert library.entry("0.jpg").labels == ["still"] and len(library) == 4


def test_indexing_into_a_folder_without_its_manifest_deletes_nothing(worked, exported, top):
    due = state(worked)
    (worked / "index.json").unlink()
    assert "0 encoded" in rcdh("index", exported, top, "--out", worked).out
    assert state(worked) == due


def test_an_index_of_codes_alone_is_not_replaced_by_its_remains(exported, top, tmp_path):
    (index := rk.HammingIndex(20)).add([[1, 2, 0]], ["a"])
    index.save(folder := tmp_path / "index")
    next(folder.glob("*.codes.npy")).unlink()
    files = set(folder.iterdir())
    assert "Nothing was changed" in rcdh("index", exported, top, "--out", folder).err
    assert set(folder.iterdir()) == files


def test_an_older_copy_of_the_index_undoes_nothing(tagged, tmp_path):
    old = shutil.copytree(folder := tmp_path / "index", tmp_path / "old")
    tagged.relabel("0.jpg", ["later"])
    tagged.remove("1.jpg")
    due = state(folder)
    shutil.copytree(old, folder, dirs_exist_ok=True, ignore=shutil.ignore_patterns("catalogue*"))
    rk.Library(folder).update()
    assert state(folder) == due


@pytest.mark.parametrize("mapped", [False, True])
@pytest.mark.parametrize("damage", DAMAGE)
def test_damage_under_a_running_service_does_not_last(worked, damage, mapped, monkeypatch):
    monkeypatch.setattr(guards, "_MOST_BYTES_IN_MEMORY", 0 if mapped else 2**24)
    due, app = state(worked), create_app(rk.open_index(worked), token="t", writable=True)
    with TestClient(app, headers={"Authorization": "Bearer t"}) as client:
        for file in worked.glob("*.codes.npy"):
            DAMAGE[damage](file)
        assert client.get("/search", params={"id": "0.jpg"}).status_code in (200, 503)
        for _ in range(4):  # Enough to join the segments.
            client.put("/photo/labels", params={"id": "0.jpg"}, json=["n0"])
    assert not rcdh("update", worked).status and state(worked) == due


@pytest.mark.parametrize("when", ["before", "after"])
def test_ctrl_c_at_the_rename_leaves_each_photo_once(tagged, top, when, tmp_path):
    def interrupted(path, text, write=storage.write_text):
        if when == "after":
            write(path, text)
        raise KeyboardInterrupt

    (top / "0.jpg").rename(top / "moved.jpg")
    with mock.patch.object(storage, "write_text", interrupted), pytest.raises(KeyboardInterrupt):
        tagged.add(top)
    tagged.update()
    assert sorted(state(tmp_path / "index")) == ["1.jpg", "2.jpg", "3.jpg", "moved.jpg"]
    assert len(tagged) == 4 and tagged.entry("moved.jpg").labels == ["n0"]


def test_a_write_that_gets_507_leaves_nothing(tagged, top, tmp_path):
    due, full = state(folder := tmp_path / "index"), OSError(errno.ENOSPC, "No space left")
    client = TestClient(create_app(tagged.index, token="t", writable=True))
    client.headers["Authorization"] = "Bearer t"
    with mock.patch.object(index_folder, "_write_array", side_effect=full):
        upload = client.post("/photos", files={"image": (top / "0.jpg").read_bytes()})
        edit = client.put("/photo/labels", params={"id": "1.jpg"}, json=["refused"])
    assert upload.status_code == edit.status_code == 507 and not list(folder.glob("*uploads/*"))
    assert not rcdh("update", folder).err and state(folder) == due


def test_a_lost_milvus_collection_is_built_again(encoder, top, tmp_path):
    (library := rk.Library(address := f"milvus-lite:{tmp_path}/index.db", encoder)).add(top)
    library.relabel("0.jpg", ["mine"])
    due = state(address)
    for names in (["photos"], ["photos", "photos_info"]):
        for name in names:
            library.index._call("drop_collection", name)
        assert not rcdh("update", address).status and state(address) == due


def test_what_a_program_writes_to_the_index_is_taken_in(tagged, tmp_path):
    index = rk.open_index(tmp_path / "index")
    index.put([index.get(["0.jpg"])[0].changed(labels=["by a program"])])
    index.add([[1, 2, 0]], ["no file"], [["bare"]])
    index.commit()
    tagged.rename_label("bare", "plain")
    assert tagged.entry("0.jpg").labels == ["by a program"]
    assert tagged.entry("no file").labels == ["plain"]


def test_a_collection_takes_writes_from_one_catalogue(encoder, top, tmp_path, monkeypatch):
    def machine(folder):
        monkeypatch.setenv("RCDH_CATALOGUES", str(tmp_path / folder))
        return rk.Library(address, encoder)

    with serving(tmp_path / "index.db") as gate:
        address = f"{gate.host}/photos"
        (first := machine("first")).add(top)
        (tmp_path / "upload.jpg").touch()
        with pytest.raises(rk.InputError, match="Set RCDH_CATALOGUES"):
            machine("upload.jpg/cannot be made").edit([rk.Edit("0.jpg", ["lost"])])
        second = machine("second")
        first.edit([rk.Edit("0.jpg", ["a"])])
        with pytest.raises(rk.InputError, match=r"through the catalogue in .*first.*--take-over"):
            second.edit([rk.Edit("0.jpg", ["refused"])])
        machine("first").edit([rk.Edit("0.jpg", ["b"])])
        assert second.entry("0.jpg").labels == ["a", "b"]
        second.update(take_over=True)
        second.edit([rk.Edit("0.jpg", ["c"])])
        with pytest.raises(rk.InputError, match=r"through the catalogue in .*second"):
            first.edit([rk.Edit("0.jpg", ["refused"])])
        assert first.entry("0.jpg").labels == ["a", "b", "c"]


def test_a_small_write_to_a_large_index_takes_in_only_what_it_needs(tagged, top, monkeypatch):
    monkeypatch.setattr(adopting, "_MOST_TAKEN_UNASKED", 0)
    index = tagged.index
    index.put([index.get(["1.jpg"])[0].changed(labels=["by a program"])])
    index.add([[1, 2, 0]] * 2, ["new.jpg", "photos/new.jpg"])
    index.commit()
    with mock.patch.object(rk.HammingIndex, "entries", side_effect=SystemExit):
        tagged.edit([rk.Edit("1.jpg", ["mine"])])
        assert tagged.add(shoot(top / "new.jpg", 9)).encoded == 1
        assert tagged.add(top / "2.jpg").unchanged == 1
    tagged.update()
    assert set(tagged.entry("1.jpg").labels) == {"by a program", "mine"} and len(tagged) == 6
