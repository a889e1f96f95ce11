"""What Windows lacks or refuses, imitated. Windows itself has not been run."""

import contextlib
import errno
import os
import sys
from pathlib import Path

import numpy as np
import pytest

import rcdh_keras as rk
from rcdh_keras import storage
from rcdh_keras.search.in_folder import columns


@pytest.fixture
def opened_folders(monkeypatch):
    opened, real = [], os.open

    def files_only(path, *arguments, **options):
        ours = sys._getframe(1).f_globals["__name__"].startswith("rcdh_keras")
        if ours and os.path.isdir(path):  # The libraries have other code for Windows.
            opened.append(path)
            raise PermissionError(errno.EACCES, "Permission denied", str(path))
        return real(path, *arguments, **options)

    monkeypatch.setattr(os, "open", files_only)
    return opened


def test_saving_opens_no_folder(trained, opened_folders, tmp_path, monkeypatch):
    monkeypatch.setattr(storage, "_WINDOWS", True)
    index = rk.HammingIndex(8)
    index.add(np.array([[1]], np.uint8), ["a"])
    index.save(tmp_path / "index")
    assert rk.export(trained, tmp_path / "export").name == "1"
    assert len(rk.open_index(tmp_path / "index")) == 1 and not opened_folders


def test_a_file_system_that_cannot_sync_folders(opened_folders, tmp_path):
    storage.write_text(tmp_path / "file", "text")
    assert opened_folders and (tmp_path / "file").read_text() == "text"


def test_an_index_without_pread_whose_open_files_cannot_be_deleted(tmp_path, monkeypatch):
    def refuse(path, missing_ok=False):
        if path.exists():
            raise PermissionError(errno.EACCES, "In use", str(path))

    monkeypatch.delattr(os, "pread")
    monkeypatch.setattr(Path, "unlink", refuse)
    monkeypatch.setattr(columns, "_READ_WHOLE_BYTES", 0)
    for code, id in enumerate(["a", "bé", "c"]):
        index = rk.open_index(tmp_path, 8)
        index.add(np.array([[2**code - 1]], np.uint8), [id])
        index.commit()
    found = rk.open_index(tmp_path).search(np.array([[3]], np.uint8))[1]
    assert found.tolist() == [["c", "bé", "a"]]


@pytest.mark.parametrize("refusals", [3, 99])
def test_a_file_that_another_process_has_open_is_waited_for(refusals, tmp_path, monkeypatch):
    pauses, replace = [], os.replace

    def busy(source, target):
        if len(pauses) < refusals:
            raise PermissionError(errno.EACCES, "In use", str(target))
        replace(source, target)

    storage.write_text(file := tmp_path / "file", "old")
    monkeypatch.setattr(storage, "_WINDOWS", True)
    monkeypatch.setattr(storage.time, "sleep", pauses.append)
    monkeypatch.setattr(os, "replace", busy)
    with pytest.raises(PermissionError) if refusals > 3 else contextlib.nullcontext():
        storage.write_text(file, "new")
    assert file.read_text() == ("old" if refusals > 3 else "new") and sum(pauses) < 6
