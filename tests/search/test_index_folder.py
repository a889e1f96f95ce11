"""The local index on disk: it opens whole, whatever happened to a writer."""

import json
import random
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rcdh_keras as rk
from rcdh_keras.search.in_folder import columns
from tests import samples

# Each step adds 400 codes that spell their ids, and removes the first of the step before.
WRITER = """
import sys, numpy as np, rcdh_keras as rk
folder, start, steps = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])
index = rk.HammingIndex.open(folder)
print(flush=True)
for step in range(start, start + steps):
    ids = np.arange(400 * step, 400 * step + 400)
    index.add(ids.view(np.uint8).reshape(-1, 8), ids, [[f"writer {start}"]] * 400)
    index.remove([400 * (step - 1)] if step > start else [])
    index.save(folder)
"""


def writer(folder, start, steps):
    process = subprocess.Popen(
        [sys.executable, "-c", WRITER, folder, str(start), str(steps)], stdout=subprocess.PIPE
    )
    with process.stdout:
        process.stdout.readline()
    return process


def whole_steps(folder, start):
    """How many steps of the writer from `start` the index holds; fails on part of one."""
    index, label = rk.HammingIndex.open(folder), f"writer {start}"
    ids = index.browse(0, 10**9, [label]) if label in index.label_names else []
    steps = (len(ids) + 398) // 399 - (len(ids) > 0)
    everything = range(400 * start, 400 * (start + steps))
    assert ids == [id for id in everything if id % 400 or id == 400 * (start + steps - 1)]
    assert all(entry.code.view(np.int64)[0] == entry.id for entry in index.get(ids[::97]))
    return steps


@pytest.fixture
def folder(tmp_path):
    rk.HammingIndex(64).save(tmp_path / "index")
    return tmp_path / "index"


@pytest.fixture
def saved(folder):
    index = rk.HammingIndex.open(folder)
    index.add(np.arange(80, dtype=np.uint8).reshape(10, 8), list("abcdefghij"), [["cat"]] * 10)
    index.remove(["a"])
    index.save(folder)
    return folder


def test_a_writer_killed_at_random_points_leaves_a_whole_index(folder):
    chance, done = random.Random(0), {}
    for start in range(0, 12_000, 1000):
        process = writer(folder, start, 1000)
        time.sleep(chance.uniform(0.01, 0.15))
        process.kill()
        assert process.wait() == -signal.SIGKILL
        done[start] = whole_steps(folder, start)
    assert {start: whole_steps(folder, start) for start in done} == done and sum(done.values())
    rk.HammingIndex.open(folder).save(folder)
    listed = json.loads((folder / "index.json").read_text())["segments"]
    assert len(list(folder.glob("*.npy"))) == sum(map(len, listed))


def test_two_writers_lose_nothing_and_readers_go_on(folder):
    writers = [writer(folder, start, 60) for start in (0, 1000)]
    while any(process.poll() is None for process in writers):
        whole_steps(folder, 0)
    assert [process.returncode for process in writers] == [0, 0]
    assert whole_steps(folder, 0) == whole_steps(folder, 1000) == 60


def test_a_write_that_runs_out_of_room_leaves_the_last_index(saved):
    before = sorted(saved.iterdir())
    code = f"""
import resource, numpy as np, rcdh_keras as rk
index = rk.HammingIndex.open({str(saved)!r})
index.add(np.zeros((9000, 8), np.uint8), [str(n) for n in range(9000)])
resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))
try:
    index.commit()
except OSError as error:
    print(error.strerror)
"""
    assert "too large" in samples.python("-c", code).stdout
    assert len(rk.HammingIndex.open(saved)) == 9 and sorted(saved.iterdir()) == before


@pytest.mark.parametrize("harm", ["flip", "cut", "remove"])
def test_every_damaged_file_is_named(saved, harm):
    for file in [*saved.glob("*.npy"), *([saved / "index.json"] if harm != "remove" else [])]:
        data = file.read_bytes()
        file.unlink()
        if harm != "remove":
            flipped = data[:-30] + bytes([data[-30] ^ 1]) + data[-29:]
            file.write_bytes(flipped if harm == "flip" else data[:-3])
        with pytest.raises(ValueError, match=f"{file.name} is damaged"):
            rk.HammingIndex.open(saved)
        file.write_bytes(data)


def test_a_newer_format_and_other_peoples_folders_are_left_alone(saved, tmp_path):
    manifest = saved / "index.json"
    manifest.write_text(manifest.read_text().replace('version": 4', 'version": 5, "new": 1'))
    with pytest.raises(ValueError, match="Upgrade"):
        rk.HammingIndex.open(saved)
    with pytest.raises(ValueError, match="not an index"):
        rk.HammingIndex(8).save(tmp_path)


def test_an_open_index_outlives_its_files(saved, monkeypatch):
    monkeypatch.setattr(columns, "_READ_WHOLE_BYTES", 0)
    reader = rk.HammingIndex.open(saved)
    rk.HammingIndex(64).save(saved)
    assert reader.search(np.arange(8, 16, dtype=np.uint8), 1)[1].tolist() == [["b"]]
    assert len(reader.latest()) == 0


@given(
    st.lists(
        st.tuples(
            st.sampled_from(["add", "add", "remove", "reopen"]),
            st.lists(st.integers(0, 90), max_size=80),
        ),
        max_size=9,
    ),
    st.sampled_from([int, str]),
    st.sampled_from([0, 2**24]),
)
def test_any_changes_match_a_dictionary(tmp_path_factory, steps, kind, read_whole):
    folder, index, model = tmp_path_factory.mktemp("index"), rk.HammingIndex(8), {}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(columns, "_READ_WHOLE_BYTES", read_whole)
        for number, (step, values) in enumerate(steps):
            ids = list(map(kind, values))
            if step == "reopen":
                index.save(folder)
                index = rk.HammingIndex.open(folder)
                continue
            for id, value in zip(ids, values, strict=True):
                model.pop(id, None)
                model |= {id: (value.bit_count(), [str(number)])} if step == "add" else {}
            if step == "add":
                index.add(np.array(values, np.uint8)[:, None], ids, [[str(number)]] * len(ids))
            else:
                index.remove(ids)
        assert index.search([[0]], 200)[1][0].tolist() == sorted(model, key=lambda id: model[id][0])
        assert [entry.labels for entry in index.get(list(model))] == [
            labels for _, labels in model.values()
        ]


def test_searching_and_scoring_never_import_tensorflow():
    code = (
        "import sys, rcdh_keras as rk; index = rk.HammingIndex(8); index.add([[1]], [1]);"
        "index.search([[1]]); rk.evaluate([[1]], [[1]], [[1]], [[1]]);"
        "print({'tensorflow', 'keras'} & set(sys.modules))"
    )
    assert samples.python("-c", code).stdout == "set()\n"
