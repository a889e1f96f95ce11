"""Each release's index gets its catalogue, and loses nothing by that."""

import os
import shutil
import subprocess
import sys

import pytest

import rcdh_keras as rk
from tests.library.albums import shoot
from tests.releases.released_code import RELEASES, run_program

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]
KILLED = """if True:
    import itertools, os, sqlite3, sys, rcdh_keras as rk
    left = itertools.count(int(sys.argv[2]), -1)
    def step(event, arguments):
        if event in ("os.rename", "sqlite3.connect") and not next(left):
            os._exit(9)
    library = rk.Library(sys.argv[1])
    sys.addaudithook(step)
    library.restore_labels()
"""


@pytest.fixture(scope="module")
def export(backbone_file, tmp_path_factory):
    out, _ = run_program("store_an_export.py", RELEASES[0], [backbone_file], tmp_path_factory)
    return out / "export"


@pytest.fixture(params=RELEASES[:3])
def folder(request, export, tmp_path, tmp_path_factory):
    return library_of(request.param, export, tmp_path, tmp_path_factory)


def library_of(release, export, tmp_path, tmp_path_factory):
    for number in range(5):
        shoot(tmp_path / f"photos/{number}.jpg", number)
    rows = [f"{number}.jpg,n{number}|all" for number in range(5)]
    (source := tmp_path / "photos/tags.csv").write_text("\n".join(["image,labels", *rows]))
    out, _ = run_program("store_a_library.py", release, (export, source), tmp_path_factory)
    return out / "index"


def state(folder):
    """The time of an edit moves from the index to the log."""
    entries = rk.open_index(folder).entries()
    timeless = ((one, one.history and one.history._replace(edited=0)) for one in entries)
    return {
        e.id: (e.code.tolist(), sorted(e.labels), e.absent_labels, said) for e, said in timeless
    }


def test_it_migrates_whole_while_the_photos_are_offline(folder, tmp_path):
    due, top = state(folder), tmp_path / "photos"
    top.rename(tmp_path / "offline")
    (library := rk.Library(folder)).update()
    assert (folder / "catalogue.sqlite").exists() and state(folder) == due
    assert library.index.notes.get("removed 3.jpg") or "3.jpg" in due
    for file in [*folder.glob("index.*"), *folder.glob("*.npy")]:
        file.unlink()
    (tmp_path / "offline").rename(top)
    rk.Library(folder).update()
    assert state(folder) == due
    (top / "1.jpg").rename(top / "renamed.jpg")
    rk.Library(folder).add(rk.data.load(top, format="photos"), prune=True)
    assert state(folder) == {"renamed.jpg" if id == "1.jpg" else id: due[id] for id in due}


def test_files_that_changed_before_it_are_followed(folder, tmp_path):
    due, top = state(folder), tmp_path / "photos"
    (top / "1.jpg").rename(top / "renamed.jpg")
    shoot(top / "2.jpg", 2, rating=5)
    rk.Library(folder).add(rk.data.load(top, format="photos"), prune=True)
    now = state(folder)
    assert now["renamed.jpg"] == due["1.jpg"] and now["2.jpg"][1:] == due["2.jpg"][1:]
    assert len(now) == len(due)


@pytest.mark.parametrize("release", RELEASES)
def test_a_kill_at_any_step_loses_nothing(release, export, tmp_path, tmp_path_factory):
    folder = library_of(release, export, tmp_path, tmp_path_factory)
    due, statuses, changes = state(folder), [], rk.Library(folder).changes()
    while 0 not in statuses:
        copy = shutil.copytree(folder, tmp_path / f"copy{len(statuses)}")
        command = [sys.executable, "-c", KILLED, copy, str(len(statuses))]
        statuses.append(subprocess.run(command).returncode)
        assert statuses[-1] in (0, 9) and state(copy) == due
        assert rk.Library(copy).changes() == changes
        rk.Library(copy).add(rk.data.load(tmp_path / "photos", format="photos"))
        assert {id: one[1:] for id, one in state(copy).items()} == {id: due[id][1:] for id in due}
    assert len(statuses) > 5


def test_reading_writes_nothing(folder):
    """So a read-only one opens. Permissions would not stop root."""

    def files():
        return {file: os.stat(file).st_mtime_ns for file in [folder, *folder.rglob("*")]}

    before, library = files(), rk.Library(folder)
    assert library.search(id="0.jpg", folder="photos") and library.changes() == []
    assert len(library.photos()) == library.label_counts()[2] == len(library)
    library.update(dry_run=True)
    assert files() == before


def test_a_catalogue_of_version_1_opens_with_its_log_and_its_sources(
    export, tmp_path, tmp_path_factory
):
    folder = library_of(RELEASES[3], export, tmp_path, tmp_path_factory)
    due, library = state(folder), rk.Library(folder)
    assert library.update().unchanged == len(due) == 5 and state(folder) == due
    assert due["1.jpg"][1] == ["mine"] and due["2.jpg"][1:3] == (["Added", "all"], ["n2"])
    for _ in library.changes():
        library.undo()
    assert {id: one[1] for id, one in state(folder).items()} == {
        f"{number}.jpg": ["all", f"n{number}"] for number in range(5)
    }
