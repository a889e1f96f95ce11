"""A real scheduler and workers on the loopback address, and an encoder that tells what it did."""

import contextlib
import dataclasses
import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import xxhash

import rcdh_keras as rk
from rcdh_keras.encoding.encoder import Runtime
from tests import samples

ROOT = Path(rk.__file__).parents[1]
_LOCAL = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


class Cluster:
    def __init__(self, protocol="tcp", environment={}):  # noqa: B006
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self._port = probe.getsockname()[1]
        self.address, self._protocol = f"{protocol}://127.0.0.1:{self._port}", protocol
        self._environment, self._processes = environment, []
        self.start_scheduler()

    def start_scheduler(self):
        self.scheduler = self._start(
            "scheduler", "--port", self._port, "--protocol", self._protocol
        )

    def add_worker(self, *flags, before="", code=ROOT):
        """`before` is Python that it runs first, and `code` holds its package."""
        own = self.address, "--nthreads", 1, "--memory-limit", 0, *(flags or ["--no-nanny"])
        return self._start("worker", *own, before=before, code=code)

    def client(self, workers=0):
        import distributed

        client = distributed.Client(self.address, set_as_default=False)
        if workers:
            client.wait_for_workers(workers, timeout=60)
        return client

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self._processes:
            with contextlib.suppress(psutil.NoSuchProcess):
                for one in [*(own := psutil.Process(process.pid)).children(recursive=True), own]:
                    one.kill()
            process.wait()

    def _start(self, *arguments, before="", code=ROOT):
        program = f"{before}\nfrom dask.__main__ import main; main()"
        command = [sys.executable, "-P", "-c", program, *map(str, arguments), *_LOCAL]
        environment = samples.with_path(code, ROOT) | self._environment
        self._processes.append(
            subprocess.Popen(command, env=environment, stderr=subprocess.DEVNULL)
        )
        return self._processes[-1]


def telling(folder, seconds=0.0, poison=None):
    return Telling(folder, seconds, poison).encoder()


class Telling(Runtime):
    """A code is a hash of the file. It notes each load and each photo in a file of its process."""

    def __init__(self, folder, seconds=0.0, poison=None):
        self.folder, self._seconds, self._poison = Path(folder), seconds, poison
        self.folder.mkdir(exist_ok=True)

    def encoder(self):
        return rk.Encoder(runtime=self, id="telling", bits=16)

    def opener(self):
        return self._loaded

    def _loaded(self):
        self._note("loaded\n")
        return self.encoder()

    def run(self, signature, files):
        if self._poison in files:
            os._exit(1)
        time.sleep(self._seconds * len(files))
        self._note("photo\n" * sum(file.startswith(b"\xff\xd8") for file in files))
        codes = np.array([[*xxhash.xxh32_digest(file)[:2]] for file in files], np.uint8)
        return {"code": codes, "query_code": codes}

    def told(self, what="photo"):
        """By process."""
        return {int(f.name): f.read_text().count(what) for f in self.folder.iterdir()}

    def encoded(self):
        return sum(self.told().values())

    def _note(self, text):
        with (self.folder / str(os.getpid())).open("a") as file:
            file.write(text)


def wait_until(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def contents(index):
    """All of each entry, in the index's order."""
    index = index if isinstance(index, rk.Index) else rk.open_index(index)
    return [
        [one.tolist() if isinstance(one, np.ndarray) else one for one in parts]
        for e in index.entries()
        for parts in [[getattr(e, field.name) for field in dataclasses.fields(e)]]
    ]
