"""What happens in the middle of a call neither fails it nor leaves a wrong result."""

import errno
import filecmp
import json
import shutil
from pathlib import Path
from unittest import mock

import pytest
from fastapi.testclient import TestClient

import rcdh_keras as rk
from rcdh_keras.app.api import create_app
from rcdh_keras.library.sidecars import xmp as sidecars
from rcdh_keras.library.store import Store
from tests.data.test_raw import dng
from tests.library.albums import shoot, xmp
from tests.samples import rcdh


def after(monkeypatch, owner, name, event):
    """`event` follows the first call, and gets its first argument and its result."""
    original = getattr(owner, name)

    def once(first, *arguments, **options):
        monkeypatch.setattr(owner, name, original)
        event(first, result := original(first, *arguments, **options))
        return result

    monkeypatch.setattr(owner, name, once)


def upload(library, file):
    client = TestClient(create_app(library.index, writable=True))
    reply = client.post("/photos", files={"image": file.read_bytes()})
    assert reply.status_code == 201, reply.text
    return reply.json()


@pytest.mark.parametrize(("gone", "copy"), [("0.jpg", "3.jpg"), ("3.jpg", None)])
def test_an_upload_outlasts_a_neighbours_removal(gone, copy, tagged, top, monkeypatch):
    def remove_the_nearest(library, results):
        results.sort(key=lambda result: result["id"] != gone)
        library.remove(gone)

    after(monkeypatch, rk.Library, "search", remove_the_nearest)
    assert upload(tagged, top / "3.jpg").get("same_as") == copy


def test_an_upload_is_answered_although_it_is_undone_at_once(tagged, top, monkeypatch):
    def after_an_undo(library, id, copy_of=rk.Library.copy_of):
        library.undo()
        return copy_of(library, id)

    monkeypatch.setattr(rk.Library, "copy_of", after_an_undo)
    assert upload(tagged, top / "3.jpg").keys() == {"id", "labels"}


def test_an_upload_outlasts_a_neighbours_file(tagged, top, tmp_path, monkeypatch):
    def after_a_move(own, other, shallow, compare=filecmp.cmp):
        Path(other).rename(f"{other}.moved")
        return compare(own, other, shallow)

    monkeypatch.setattr(filecmp, "cmp", after_a_move)
    assert "same_as" not in upload(tagged, shoot(tmp_path / "new.jpg", 9))
    assert not list(top.glob("*.jpg"))


def test_a_result_that_is_removed_before_it_is_printed_has_no_path(tagged, top, monkeypatch):
    after(monkeypatch, rk.Library, "search", lambda library, _: library.remove("1.jpg"))
    results = json.loads(rcdh("search", tagged.index.place, "--id", "0.jpg", "--json").out)
    paths = {f"{number}.jpg": str(top / f"{number}.jpg") for number in range(4)}
    assert {one["id"]: one["path"] for one in results} == paths | {"1.jpg": None}
    assert tagged.paths("0.jpg") == [paths["0.jpg"]]


@pytest.fixture
def untagged(label_encoder, photos, tmp_path):
    (top := tmp_path / "photos").mkdir()
    for path in photos.paths[:3]:
        shutil.copy(path, top)
    (library := rk.Library(tmp_path / "index", label_encoder)).add(top)
    return library


def test_a_photo_that_is_removed_meanwhile_gets_no_sidecar(untagged, monkeypatch):
    after(monkeypatch, rk.Library, "suggest_tags", lambda library, _: library.remove("001.jpg"))
    written = untagged.write_xmp(suggested=True)
    assert [file.name for file in written] == ["000.jpg.xmp", "002.jpg.xmp"]


@pytest.mark.parametrize("is_killed", [False, True])
def test_suggestions_of_a_run_that_is_cut_off_do_not_become_tags(is_killed, untagged, tmp_path):
    def cut_off(*_):
        if is_killed:  # Nothing is stored from here on.
            patch.setattr(Store, "change", mock.Mock())
        raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        after(patch, sidecars, "write", lambda *_: after(patch, sidecars, "write", cut_off))
        untagged.write_xmp(suggested=True)
    assert len([*tmp_path.glob("photos/*.xmp")]) == 2
    untagged.update()
    assert untagged.label_counts() == ({}, 3, 3)
    untagged.write_xmp()
    assert not rk.data.load(tmp_path / "photos").label_names


def test_a_suggestion_that_was_not_written_counts_when_a_person_writes_it(untagged, tmp_path):
    (sidecar := tmp_path / "photos/000.jpg.xmp").write_text("<x:xmpmeta")
    with pytest.warns(UserWarning, match="no sidecar for 1 photos"):
        untagged.write_xmp(suggested=True)
    label = untagged.suggest_tags(id="000.jpg")[0]["label"]
    sidecar.write_text(xmp(keywords=[label]))
    untagged.update()
    assert untagged.entry("000.jpg").labels == [label]


@pytest.mark.parametrize("are_added", [True, False])
@pytest.mark.parametrize("failing", ["raw.dng.xmp", "raw.xmp"])
def test_suggestions_in_one_sidecar_of_two_do_not_become_tags(
    failing, are_added, label_encoder, tmp_path
):
    def unless_failing(file, *rest, write=sidecars.write):
        if file.name == failing:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(file, *rest)

    (top := tmp_path / "photos").mkdir()
    (top / "raw.dng").write_bytes(dng())
    (top / "raw.xmp").write_text(xmp())
    (library := rk.Library(tmp_path / "index", label_encoder)).add(top)
    assert library.suggest_tags(id="raw.dng")
    if not are_added:
        library.write_xmp(suggested=True)
    with mock.patch.object(sidecars, "write", unless_failing), pytest.warns(match="No space left"):
        written = library.write_xmp(suggested=are_added)
    library.update()
    assert library.entry("raw.dng").labels == []
    assert [file.name for file in written] == ["raw.dng.xmp"] * (failing == "raw.xmp")
    library.write_xmp()
    assert not rk.data.load(top).label_names
