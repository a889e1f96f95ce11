"""With a real scheduler and worker processes, the index is the one that a single process builds."""

import concurrent.futures
import contextlib
import os
import shutil
import signal
import subprocess
import sys
import time
import warnings

import dask
import numpy as np
import psutil
import pytest

import rcdh_keras as rk
from rcdh_keras.data import long_lists
from rcdh_keras.library.indexing import text_coding
from rcdh_keras.models.features import FeatureCache
from rcdh_keras.search.in_folder import index as folder_index
from rcdh_keras.workers.link import Link
from tests import samples
from tests.library import stand_ins
from tests.library.albums import shoot
from tests.workers.clusters import ROOT, Cluster, contents, telling, wait_until

pytestmark = pytest.mark.slow
COUNT, SECONDS_A_PHOTO = 400, 0.02


@pytest.fixture(scope="module")
def two():
    with Cluster() as cluster:
        cluster.add_worker(), cluster.add_worker()
        with cluster.client(workers=2) as cluster.connected:
            yield cluster


@pytest.fixture(scope="module")
def album(tmp_path_factory):
    folder = tmp_path_factory.mktemp("album")
    for number in range(COUNT):
        shoot(folder / f"{number // 100}/{number:03}.jpg", number)
    return folder


@pytest.fixture(scope="module")
def single(album, tmp_path_factory):
    folder = tmp_path_factory.mktemp("single")
    rk.Library(folder / "index", telling(folder / "told")).add(album)
    return contents(folder / "index")


@pytest.fixture
def slow(tmp_path):
    return telling(tmp_path / "told", SECONDS_A_PHOTO)


def adding(client, library, source):
    """In the background."""
    pool = concurrent.futures.ThreadPoolExecutor(1)
    future = pool.submit(library.add, source, client=client)
    pool.shutdown(wait=False)
    return future


def test_the_commands_give_what_one_process_gives(two, label_export, labels_file, tmp_path):
    data = shutil.copytree(labels_file.parent, tmp_path / "photos") / "labels.csv"
    os.truncate(data.with_name("050.jpg"), 300)
    shutil.copy(data.with_name("003.jpg"), data.with_name("100.jpg"))
    for name, flags in (("one", []), ("many", ["--scheduler", two.address])):
        for command, out in (("index", name), ("encode", f"{name}.npz"), ("tag", f"{name}.csv")):
            done = samples.rcdh(command, label_export, data, "--out", tmp_path / out, *flags)
            assert done.status == 0 and "050.jpg: the file is damaged" in done.err, done.err
    assert len(due := contents(tmp_path / "one")) == 119 and contents(tmp_path / "many") == due
    assert (tmp_path / "one.csv").read_text() == (tmp_path / "many.csv").read_text()
    np.testing.assert_equal(*(dict(np.load(tmp_path / f"{n}.npz")) for n in ("one", "many")))


def test_an_update_encodes_only_new_pictures_and_each_worker_loads_once(two, album, tmp_path):
    top, encoder = shutil.copytree(album, tmp_path / "album"), telling(tmp_path / "told")
    (library := rk.Library(tmp_path / "index", encoder)).add(top, client=two.connected)
    library.edit([rk.Edit("0/000.jpg", ["mine"])])
    (top / "0").rename(top / "moved")
    shoot(top / "new.jpg", COUNT)
    with pytest.warns(UserWarning, match="Both DATA and a person"):  # Its folder is its label.
        changes = library.update(client=two.connected)
    assert (changes.encoded, changes.moved, encoder.runtime.encoded()) == (1, 100, COUNT + 1)
    assert "mine" in library.entry("moved/000.jpg").labels
    assert (
        list(encoder.runtime.told("loaded").values()) == [1, 1]
        and os.getpid() not in encoder.runtime.told()
    )


def test_workers_read_a_long_list_and_use_the_drivers_text_coder(
    two, labels_file, tmp_path, monkeypatch
):
    for module in (text_coding, folder_index):
        monkeypatch.setattr(module, "FEWEST_PHOTOS", 50)
    monkeypatch.setattr(text_coding, "SAMPLE", 60)
    rk.Library(tmp_path / "one", stand_ins.colours()).add(labels_file, text_bytes=12)
    monkeypatch.setattr(long_lists, "_FEWEST_BYTES", 0)
    monkeypatch.setattr(long_lists, "_BYTES_A_PIECE", 500)
    monkeypatch.setattr(long_lists.loading, "load", None)
    library = rk.Library(tmp_path / "many", colours := stand_ins.colours())
    library.add(labels_file, text_bytes=12, client=two.connected)
    assert contents(tmp_path / "many") == contents(tmp_path / "one") and not colours.runtime.encoded
    assert library.entry("000.jpg").text_code.shape == (12,)


@pytest.mark.parametrize("fewest_for_litert", [1, 1000])
def test_workers_fill_the_feature_cache(
    fewest_for_litert, two, trained, photos, tmp_path, monkeypatch
):
    monkeypatch.setattr("rcdh_keras.models.features._PHOTOS_WORTH_CONVERTING", fewest_for_litert)
    found, rows = [], np.arange(len(photos))
    for workers in (None, two.connected):
        monkeypatch.setenv("RCDH_CACHE", str(tmp_path / str(len(found))))
        with rk.use_workers(workers):
            found.append(FeatureCache(trained).features(photos)(rows))
        monkeypatch.setattr("rcdh_keras.data.batches._batch", None)  # No photo is read here.
    np.testing.assert_allclose(*found, atol=1e-5)


def test_workers_run_a_pretrained_model(two, small_siglip, photos):
    encoder = rk.open_encoder(small_siglip)
    due = encoder.suggest_tags(photos, 0.01, ["red", "blue"]).labels, encoder.encode(photos).code
    with rk.use_workers(two.connected):
        tags = encoder.suggest_tags(photos, 0.01, ["red", "blue"]).labels
        np.testing.assert_equal((tags, encoder.encode(photos).code), due)


def test_a_model_in_memory_or_another_encoder_at_its_path_is_refused(
    two, trained, exported, label_export, photos, tmp_path
):
    with rk.use_workers(two.connected):
        with pytest.raises(rk.InputError, match="only in memory"):
            rk.open_encoder(trained).encode(photos)
        encoder = rk.open_encoder(own := shutil.copytree(exported, tmp_path / "1"))
        shutil.rmtree(own), shutil.copytree(label_export, own)
        with (
            pytest.warns(UserWarning, match="takes no part"),
            pytest.raises(rk.InputError, match=f"(?s)No worker.*the driver {encoder.id[:12]}"),
        ):
            encoder.encode(photos)


def test_a_worker_is_killed_and_another_joins_late(album, single, slow, tmp_path):
    with Cluster() as cluster:
        first, second = cluster.add_worker(), cluster.add_worker()
        with cluster.client(workers=2) as client:
            done = adding(client, rk.Library(tmp_path / "index", slow), album)
            wait_until(lambda: slow.runtime.told().get(first.pid, 0) >= 32)
            first.kill()
            second.send_signal(signal.SIGSTOP)  # Or it might finish alone.
            late = cluster.add_worker()
            wait_until(lambda: slow.runtime.told().get(late.pid) or done.done())
            second.send_signal(signal.SIGCONT)
            assert done.result().encoded == COUNT
    assert contents(tmp_path / "index") == single and slow.runtime.told()[late.pid]
    assert slow.runtime.encoded() - COUNT <= 192  # The two tasks that it held.


def test_a_frozen_workers_tasks_go_to_another(two, album, single, slow, tmp_path, monkeypatch):
    monkeypatch.setattr("rcdh_keras.workers.dispatch._SECONDS_OVERDUE", 2)
    done = adding(two.connected, rk.Library(tmp_path / "index", slow), album)
    wait_until(lambda: slow.runtime.encoded())
    os.kill(frozen := next(iter(slow.runtime.told())), signal.SIGSTOP)
    try:
        assert done.result(timeout=120).encoded == COUNT
    finally:
        os.kill(frozen, signal.SIGCONT)
    assert contents(tmp_path / "index") == single


@pytest.mark.parametrize("is_given_up", [False, True])
def test_a_result_does_not_share_the_fate_of_one_that_is_ready_with_it(is_given_up, two):
    client, link = two.connected, Link(two.connected)
    (frozen, pid), (sound, _) = client.run(os.getpid).items()
    stuck, free = (link.submit(worker, time.sleep, 0.5) for worker in (frozen, sound))
    time.sleep(0.2)
    client.loop.add_callback(time.sleep, 1.5)  # So the client hears of both at once.
    time.sleep(1)
    os.kill(pid, signal.SIGSTOP)
    try:
        time.sleep(1)
        if is_given_up:
            stuck.cancel()
        assert free.result(timeout=20) is None
    finally:
        os.kill(pid, signal.SIGCONT)


def test_the_scheduler_is_killed(two, album, single, slow, tmp_path):
    library = rk.Library(tmp_path / "index", slow)
    with Cluster() as cluster:
        cluster.add_worker(), cluster.add_worker()
        done = adding(cluster.address, library, album)
        wait_until(lambda: (tmp_path / "index/progress.json").exists() and len(library))
        cluster.scheduler.kill()
        with pytest.raises(rk.UnavailableError, match=f"{cluster.address} is gone"):
            done.result()
    saved, before = len(rk.open_index(tmp_path / "index")), slow.runtime.encoded()
    assert 0 < saved < COUNT
    library.add(album, client=two.connected)
    assert (
        contents(tmp_path / "index") == single and slow.runtime.encoded() - before == COUNT - saved
    )


def test_the_driver_is_killed(two, album, single, slow, tmp_path):
    """After 14 seconds of work, at 20 photos a second."""
    program = f"""if True:
        import rcdh_keras as rk
        from tests.workers.clusters import telling
        encoder = telling({str(slow.runtime.folder)!r}, 0.1)
        library = rk.Library({str(tmp_path / "index")!r}, encoder)
        with rk.use_workers({two.address!r}):
            library.add({str(album)!r})
    """
    with subprocess.Popen([sys.executable, "-c", program], cwd=ROOT) as driver:
        wait_until(lambda: slow.runtime.encoded() >= 280)
        driver.kill()
    rk.Library(tmp_path / "index", slow).add(album, client=two.connected)
    assert contents(tmp_path / "index") == single
    assert (slow.runtime.encoded() - COUNT) / 20 < 10


def test_unfit_workers_are_named_and_get_no_photo(album, single, tmp_path):
    other = shutil.copytree(ROOT / "rcdh_keras", tmp_path / "other/rcdh_keras")
    (other / "_version.py").write_text('__version__ = "0.0.1"\n')
    blind = """if True:
        import builtins, os
        def hiding(function, name):
            def hidden(path, *rest, **options):
                return function(f"{path}x" if str(path).endswith(name) else path, *rest, **options)
            return hidden
        builtins.open, os.stat, os.access = (hiding(f, NAME) for f in (open, os.stat, os.access))
    """
    absent = """if True:
        import sys
        class Absent:
            def find_spec(name, *_):
                if name == "rcdh_keras":
                    raise ModuleNotFoundError(name=name)
        sys.meta_path.insert(0, Absent)
    """
    encoder = telling(tmp_path / "told")
    with Cluster() as cluster, warnings.catch_warnings(record=True, action="always") as caught:
        cluster.add_worker(before=absent)
        cluster.add_worker(code=other.parent)
        cluster.add_worker(before=f"NAME = '.jpg'\n{blind}")
        cluster.add_worker(before=f"NAME = '333.jpg'\n{blind}")  # It passes the first test.
        with cluster.client(workers=4) as client:
            library = rk.Library(tmp_path / "index", encoder)
            with pytest.raises(rk.InputError, match="No worker can take part") as refusal:
                library.add(album, client=client)
            cluster.add_worker()
            client.wait_for_workers(5)
            assert library.add(album, client=client).skipped == 0
    causes = ["it lacks rcdh-keras", "it has rcdh-keras 0.0.1", f"it cannot read {album}/0/000.jpg"]
    for cause in [*causes, f"it cannot read {album}/3/333.jpg"]:
        assert cause in str(refusal.value) and any(cause in str(w.message) for w in caught)
    assert contents(tmp_path / "index") == single


def listening():
    ends = set()
    for process in (own := psutil.Process(), *own.children(recursive=True)):
        with contextlib.suppress(psutil.NoSuchProcess):
            ends |= {one.laddr for one in process.net_connections() if one.status == "LISTEN"}
    return ends


def test_local_workers_are_private_and_a_photo_that_kills_them_is_skipped(album, single, tmp_path):
    poison = album / "1/150.jpg"
    library = rk.Library(tmp_path / "index", telling(tmp_path / "told", 0, poison.read_bytes()))
    earlier = listening()
    # As on a machine so busy that no worker is back in time.
    impatient = dask.config.set({"distributed.deploy.lost-worker-timeout": "1ms"})
    with impatient, rk.use_workers(2):
        with pytest.warns(UserWarning, match="150.jpg: it ended the worker"):
            changes = library.add(album)
        assert len(ends := listening() - earlier) > 4 and {end.ip for end in ends} == {"127.0.0.1"}
        assert rk.workers.choice._LINK.get()().address.startswith("tls://127.0.0.1:")
    assert changes.paths["skipped"] == [str(poison)]
    assert "MALLOC_TRIM_THRESHOLD_" not in os.environ  # Dask's settings for its workers.
    assert contents(tmp_path / "index") == [entry for entry in single if entry[0] != "1/150.jpg"]


def test_tls_as_the_manual_describes_it(exported, labels_file, tmp_path):
    page = (ROOT / "docs/cluster.md").read_text()
    lines = [line for line in page.splitlines() if line.startswith(("openssl ", "export DASK_"))]
    script = "\n".join([*lines, "env"])
    printed = subprocess.check_output(["bash", "-ec", script], cwd=tmp_path, text=True)
    tls = dict(line.split("=", 1) for line in printed.splitlines() if line.startswith("DASK_"))
    with Cluster("tls", tls) as cluster:
        cluster.add_worker()
        command = ["index", exported, labels_file, "--out", tmp_path / "index"]
        command += ["--scheduler", cluster.address]
        assert (
            "holds 120" in samples.python("-m", "rcdh_keras", *command, env=os.environ | tls).stdout
        )
        refused = samples.rcdh(*command)
    assert refused.status == 2 and "certificates" in refused.err


def test_local_workers_that_cannot_come_back_are_an_error(album, slow, tmp_path):
    with rk.use_workers(1):
        client = rk.workers.choice._LINK.get()()._client
        for nanny in client.cluster.workers.values():
            client.sync(nanny.close)
        with pytest.raises(rk.UnavailableError, match="none could start again"):
            rk.Library(tmp_path / "index", slow).add(album)
