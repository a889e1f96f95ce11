"""No command replaces a file that is not its own, or writes one that misleads."""

import shutil

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rcdh_keras as rk
from tests import samples
from tests.library.albums import shoot

MINE = 'path,labels\r\n000.jpg,"[""mine""]"\r\n'


@pytest.fixture(scope="module")
def commands(label_run, label_export, photos, tmp_path_factory):
    folder = tmp_path_factory.mktemp("commands")
    (few := photos.subset(slice(6))).save(folder / "few.csv")
    rk.Library(folder / "index", label_export).add(few)
    return {
        "tag": ["tag", label_export, folder / "few.csv"],
        "encode": ["encode", label_export, folder / "few.csv"],
        "labels": ["labels", folder / "index"],
        "audit": ["audit", shutil.copytree(label_run, folder / "run")],
    }


@pytest.mark.parametrize("name", ["tag", "encode", "labels", "audit"])
def test_a_command_replaces_only_its_own_unchanged_file(commands, name, tmp_path):
    out = tmp_path / ("out.npz" if name == "encode" else "out.csv")

    def run(*flags):
        return samples.rcdh(*commands[name], "--out", out, *flags)

    out.write_bytes(MINE.encode())
    assert "--overwrite" in run().err and out.read_bytes() == MINE.encode()
    assert run("--overwrite").status == run().status == 0
    out.write_bytes(changed := out.read_bytes() + b"checked by me")
    assert run().status == 2 and out.read_bytes() == changed


def test_guesses_do_not_replace_the_labels_that_were_written_out(commands, tmp_path):
    assert samples.rcdh(*commands["labels"], "--out", tmp_path / "a.csv").status == 0
    assert samples.rcdh(*commands["tag"], "--out", tmp_path / "a.csv").status == 2


@pytest.mark.parametrize(
    ("name", "file"),
    [("encode", "a.parquet"), ("encode", "a.csv"), ("tag", "a.xlsx"), ("labels", "a.json")],
)
def test_a_name_that_promises_another_form_is_refused(commands, name, file, tmp_path):
    done = samples.rcdh(*commands[name], "--out", tmp_path / file)
    assert done.status == 2 and "End its name in" in done.err and not [*tmp_path.iterdir()]


def test_the_demo_keeps_a_library_that_was_tagged_since(tmp_path):
    (tmp_path / "index").mkdir()
    (tmp_path / ".rcdh-demo").touch()
    (tmp_path / "index/catalogue.sqlite").write_text("tags")
    assert "--overwrite" in samples.rcdh("demo", "--no-text", "--out", tmp_path).err


PIECES = ["\n", "\r", "\r\n", ",", '"', "\t", ";", " ", "=", "a.jpg", "b", "\u2028", "\x85", "#"]


@given(st.lists(st.lists(st.sampled_from(PIECES), max_size=4), min_size=1, max_size=3))
def test_our_own_file_is_read_back_whatever_the_photos_are_called(tmp_path_factory, pieces):
    folder = tmp_path_factory.mktemp("odd")
    names = [f"{at}{''.join(own)}.jpg" for at, own in enumerate(pieces)]
    paths = [str(shoot(folder / name, 0)) for name in names]
    labels = np.eye(len(names))
    rk.data.Collection(names, paths, labels, ["x", "y", "z"][: len(names)]).save(
        folder / "labels.csv", relative=True
    )
    read = rk.data.load(folder / "labels.csv")
    assert read.paths == paths and (read.labels == labels).all()


def test_a_name_with_a_line_break_may_be_missing(tmp_path):
    (tmp_path / "a.csv").write_text('path,labels\n"two\nlines.jpg",x\nb.jpg,y\n')
    assert rk.data.load(tmp_path / "a.csv").ids == ["two\nlines.jpg", "b.jpg"]
