"""Indexing on Dask workers. The scheduler and the workers are processes on the loopback address.

workers rate ENCODER DATA          one worker of one core, two of them, and no Dask
workers driver FOLDER [COUNT...]   the driver's limit, when the workers have nothing to compute
workers merge FOLDER COUNT         joining two shards, and opening them as one
"""

import contextlib
import json
import os
import shutil
import socket
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import distributed
import numpy as np
import xxhash

import rcdh_keras as rk
from benchmarks.measuring import peak_megabytes, random_labels, trained_like_codes
from rcdh_keras.data.batches import Batch
from rcdh_keras.data.decoding import photo_files
from rcdh_keras.encoding.encoder import Runtime
from rcdh_keras.library.catalogue.disk import Fingerprint
from rcdh_keras.library.indexing import reading
from rcdh_keras.workers import executor

ROUNDS, LABELS = 3, [f"label{number}" for number in range(38)]


class Free(Runtime):
    """It makes up its outputs, and where a worker opens it, the photos are not read either."""

    def __init__(self, predicts):
        self._relevance = "ndcg" if predicts else None
        self._codes, self._random = trained_like_codes(20_000, 64, 0), np.random.default_rng(0)
        self._projection = self._random.standard_normal((len(LABELS), 64), np.float32)

    def encoder(self):
        facts = {"label_names": LABELS, "relevance": self._relevance}
        return rk.Encoder(runtime=self, id="free", bits=64, **facts)

    def opener(self):
        return self._on_a_worker

    def _on_a_worker(self):
        photo_files.read_file = str.encode
        reading.fingerprint = lambda data, *_: Fingerprint(
            xxhash.xxh3_128_hexdigest(data), 1, "A" * 192
        )
        return self.encoder()

    def run(self, signature, rows):
        if signature == "labels":
            return {"code": np.packbits(rows @ self._projection > 0, axis=1)}
        count, random = len(rows), self._random
        codes = self._codes[random.integers(0, len(self._codes), count)]
        outputs = {"code": codes, "query_code": codes}
        outputs["look_code"] = random.integers(0, 256, (count, 16), np.uint8)
        if self._relevance:  # About 16 of them are high enough to be kept, as with real photos.
            scores = random.random((count, len(LABELS)), np.float32)
            outputs["label_scores"] = scores * (scores < 0.42)
        return outputs

    def batches(self, photos, kept):
        yield Batch(list(range(len(photos))), kept(self.run("", photos.paths)), {})


@contextlib.contextmanager
def cluster(workers):
    """Yields its address. Each worker has one core."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    address, dask = f"tcp://127.0.0.1:{port}", [sys.executable, "-m", "dask"]
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    commands = [[*dask, "scheduler", "--port", str(port), *local]]
    for core in sorted(os.sched_getaffinity(0))[:workers]:
        own = ["worker", address, "--nthreads", "1", "--no-nanny", "--memory-limit", "0", *local]
        commands.append(["taskset", "-c", str(core), *dask, *own])
    settings = os.environ | {"DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "false"}  # As --workers.
    processes = [subprocess.Popen(c, env=settings, stderr=subprocess.DEVNULL) for c in commands]
    try:
        with distributed.Client(address) as client:
            client.wait_for_workers(workers)
        yield address
    finally:
        for process in processes:
            process.kill()
            process.wait()


def rate(encoder, data):
    opened, photos, rates = rk.open_encoder(encoder), rk.data.load(data), {}
    for _ in range(ROUNDS):
        for workers in (1, 2, 0):
            with (
                cluster(workers) if workers else contextlib.nullcontext() as address,
                rk.use_workers(address),
                tempfile.TemporaryDirectory() as folder,
            ):
                rk.Library(Path(folder, "first"), opened).add(photos.subset(slice(8)))  # Loads it.
                began = time.perf_counter()
                rk.Library(Path(folder, "index"), opened).add(photos)
                rates.setdefault(workers, []).append(len(photos) / (time.perf_counter() - began))
    for workers, found in rates.items():
        ratio = statistics.median(np.divide(found, rates[1]))
        name = f"{workers} workers" if workers else "One process"
        print(f"| {name} | {statistics.median(found):.1f} | {ratio:.2f} |", np.round(found, 1))


def write_list(folder, start, stop):
    """Of empty files, a thousand to a folder, with about four labels each."""
    if not (file := Path(folder, f"{start}-{stop}.csv")).exists():
        rows = ["image,labels"]
        for number, own in enumerate(random_labels(stop - start, len(LABELS), start), start):
            if not (
                photo := Path(folder, name := f"photos/{number // 1000}/{number}.jpg")
            ).exists():
                photo.parent.mkdir(parents=True, exist_ok=True)
                photo.touch()
            rows.append(f"{name},{'|'.join(LABELS[at] for at in np.flatnonzero(own))}")
        file.write_text("\n".join(rows))
    return file


def drive(address, source, index, kind):
    if kind == "tasks":  # As small as those of a real encoder.
        executor.BatchSizer.learn = lambda *_: None
    library = rk.Library(index, Free(kind == "predicts").encoder())
    began, busy = time.perf_counter(), time.process_time()
    with rk.use_workers(address):
        count = library.add(source).encoded
    times = time.perf_counter() - began, time.process_time() - busy
    print(json.dumps([count, *times, peak_megabytes()]))


def in_a_driver(address, source, index, kind):
    shutil.rmtree(index, ignore_errors=True)
    command = [sys.executable, "-m", "benchmarks.workers", "drive", address, source, index, kind]
    return json.loads(subprocess.check_output(command))


def driver(folder, *counts):
    counts = list(map(int, counts or (100_000, 1_000_000)))
    runs = [(count, "plain") for count in counts] + [(counts[0], "predicts"), (counts[0], "tasks")]
    print("| Photos | Kind | A second | A second of the driver's CPU | Peak memory, MB |")
    with cluster(2) as address, tempfile.TemporaryDirectory() as scratch:
        for count, kind in runs:
            source, index = write_list(folder, 0, count), Path(scratch, "index")
            done, wall, busy, peak = in_a_driver(address, source, index, kind)
            print(f"| {done:,} | {kind} | {done / wall:,.0f} | {done / busy:,.0f} | {peak:.0f} |")


def merge(folder, count):
    half = int(count) // 2
    with tempfile.TemporaryDirectory() as scratch:
        shards = [Path(scratch, name) for name in "ab"]
        with cluster(2) as address:
            for start, shard in zip((0, half), shards, strict=True):
                in_a_driver(address, write_list(folder, start, start + half), shard, "plain")
        began = time.perf_counter()
        rk.open_index(shards)
        print(f"Opening as one: {time.perf_counter() - began:.2f} s")
        began = time.perf_counter()
        done = len(rk.merge(shards, Path(scratch, "all")))
        seconds = time.perf_counter() - began
        print(f"Merging: {done / seconds:,.0f} photos a second, {peak_megabytes():.0f} MB")


if __name__ == "__main__":
    {"rate": rate, "driver": driver, "drive": drive, "merge": merge}[sys.argv[1]](*sys.argv[2:])
