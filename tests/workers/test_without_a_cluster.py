import os
import sys
from unittest import mock

import pytest

import rcdh_keras as rk
from rcdh_keras import cores, progress
from rcdh_keras.workers.executor import BatchSizer, ThisProcess
from tests import samples


def test_a_library_starts_without_dask():
    code = "import sys, rcdh_keras.cli.main, rcdh_keras as rk; rk.Library, rk.merge, rk.use_workers"
    loaded = samples.python("-c", f"{code}; print(*sys.modules)").stdout.split()
    assert not {"dask", "distributed"} & {*loaded}


def test_the_missing_extra_is_named(exported, labels_file, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "dask", None)
    monkeypatch.delitem(sys.modules, "rcdh_keras.workers.link", raising=False)
    command = "index", exported, labels_file, "--out", tmp_path / "index"
    assert 'pip install ".[dask]"' in samples.rcdh(*command, "--workers", 2).err
    assert "either" in samples.rcdh(*command, "--workers", 2, "--scheduler", "x").err
    assert not (tmp_path / "index").exists() and samples.rcdh(*command).status == 0


def test_tasks_keep_the_order_and_pass_over_items_that_ask_nothing():
    executor, sizer = ThisProcess(10), BatchSizer(size=2, largest=4)
    done = executor.map(
        lambda tool, asks: [tool * n for _, n in asks],
        range(15),
        lambda n: (n % 2 and ("", n)) or None,
        sizer,
    )
    assert list(done) == [
        ([0, 1, 2, 3], [10, 30]),
        ([*range(4, 12)], [50, 70, 90, 110]),
        ([12, 13, 14], [130]),
    ]


@pytest.mark.parametrize(
    ("seconds", "answer_bytes", "size"), [(8, 0, 4), (1.1, 0, 32), (0, 0, 128), (0, 2**25, 8)]
)
def test_a_task_is_bounded_in_time_and_in_bytes(seconds, answer_bytes, size):
    (sizer := BatchSizer()).learn(32, seconds, answer_bytes)
    assert sizer.size == size


def test_progress_gives_the_present_rate_and_the_time_left(monkeypatch, capsys):
    now = [0]
    monkeypatch.setattr(progress.time, "monotonic", lambda: now[0])
    with progress.progress_bar("Indexing", 1_000_000) as advance:
        for now[0], count in ((40, 40), (200, 160), (240, 4000), (280, 4000)):
            advance(count)
    lines = capsys.readouterr().err.splitlines()
    assert lines[0] == "Indexing: 40 of 1,000,000, 1.0 photos a second, 12 days left"
    assert lines[-1] == "Indexing: 8,200 of 1,000,000, 100 photos a second, 3 h left"


@pytest.fixture
def machine(monkeypatch):
    """Of 64 cores."""
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(cores.loky, "cpu_count", lambda: 64)
    monkeypatch.setattr(os, "environ", {})
    cores.count.cache_clear()
    yield
    cores.count.cache_clear()


@pytest.mark.parametrize("count", [2, 64])
def test_other_libraries_follow_a_quota(count, machine, monkeypatch):
    monkeypatch.setattr(cores.loky, "cpu_count", lambda: count)
    cores.tell_other_libraries()
    assert cores.count() == count == int(os.environ.get("TF_NUM_INTRAOP_THREADS", 64))


def test_threads_can_be_set(machine):
    os.environ["RCDH_THREADS"] = "many"
    with pytest.warns(UserWarning, match="not 'many'. Using 64"):
        assert cores.count() == 64
    del os.environ["RCDH_THREADS"]
    cores.limit_to(3)
    assert cores.count() == 3 and os.environ["TF_NUM_INTRAOP_THREADS"] == "3"
    cores.limit_to(1)
    assert cores.count() == 3


def test_the_setting_reaches_the_search():
    code = "from rcdh_keras.search.threads import CORES; print(CORES)"
    assert samples.python("-c", code, env=os.environ | {"RCDH_THREADS": "5"}).stdout == "5\n"


def test_a_client_must_be_one():
    with pytest.raises(rk.InputError, match="must be a distributed"), rk.use_workers(object()):
        pass


@pytest.mark.parametrize(
    "address", ["tcp://192.0.2.1:8786", "head.invalid:8786", "ws://[fd00::1]:1"]
)
def test_a_scheduler_on_a_network_needs_tls(address, monkeypatch):
    connect = mock.Mock(side_effect=OSError("as the test asked"))
    monkeypatch.setattr("distributed.Client", connect)
    with pytest.raises(rk.InputError, match="has no TLS"), rk.use_workers(address):
        pass
    assert not connect.called
    monkeypatch.setenv("RCDH_TRUST_NETWORK", "1")
    with pytest.raises(rk.UnavailableError, match="as the test asked"), rk.use_workers(address):
        pass


def test_so_does_the_scheduler_of_a_client():
    distributed = pytest.importorskip("distributed")
    client = mock.Mock(distributed.Client, asynchronous=False)
    client.scheduler = mock.Mock(address="tcp://192.0.2.1:8786")
    with pytest.raises(rk.InputError, match="has no TLS"), rk.use_workers(client):
        pass
