"""A bounded load on `rcdh serve`, on loopback: 16 clients, and one upload in ten corrupt.

Then the same service on the tests' stand-in for TF Serving, which is stopped and started again.
Usage: python -m benchmarks.service EXPORT DATA
"""

import collections
import contextlib
import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import psutil
import requests

import rcdh_keras as rk
from rcdh_keras.serving.indexing import update_index
from rcdh_keras.serving.server_config import register
from tests.serving.servers import StandIn

CLIENTS, ROUNDS, UPLOADS_A_ROUND = 16, 5, 480


@contextlib.contextmanager
def serving(*arguments: str) -> Iterator[tuple[str, psutil.Process]]:
    command = [sys.executable, "-m", "rcdh_keras", "serve", "--port", "0", *arguments]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield (
                re.findall(r"http://127\.0\.0\.1:\d+", process.stdout.readline())[0],
                psutil.Process(process.pid),
            )
        finally:
            process.terminate()


def load(url: str, files: list[bytes], count: int) -> str:
    def upload(number: int) -> tuple[str, int, float]:
        file, good = files[number % len(files)], number % 10 != 9
        began = time.perf_counter()
        reply = requests.post(
            f"{url}/search", files={"image": file if good else file[: len(file) // 2]}, timeout=60
        )
        return "good" if good else "corrupt", reply.status_code, time.perf_counter() - began

    began = time.perf_counter()
    with ThreadPoolExecutor(CLIENTS) as pool:
        outcomes = list(pool.map(upload, range(count)))
    p50, p99 = np.percentile(
        [1000 * taken for kind, _, taken in outcomes if kind == "good"], [50, 99]
    )
    statuses = dict(collections.Counter(f"{kind} {status}" for kind, status, _ in outcomes))
    rate = count / (time.perf_counter() - began)
    return f"{rate:.0f}/s, p50 {p50:.0f} ms, p99 {p99:.0f} ms, {statuses}"


if __name__ == "__main__":
    encoder, photos = rk.open_encoder(sys.argv[1]), rk.data.load(sys.argv[2]).subset(slice(500))
    files = [Path(path).read_bytes() for path in photos.paths]
    with tempfile.TemporaryDirectory() as folder:
        update_index(rk.open_index(f"{folder}/index", encoder.bits), encoder, photos)
        with serving(f"{folder}/index") as (url, process):
            for _ in range(ROUNDS):
                print(
                    f"{load(url, files, UPLOADS_A_ROUND)}, "
                    f"{process.memory_info().rss / 1e6:.0f} MB",
                    flush=True,
                )
        shutil.copytree(encoder.location, f"{folder}/photos/1")
        server = StandIn(register(Path(folder, "photos")).parent)
        server.start()
        with serving(f"{folder}/index", "--encoder", server.address("grpc", "photos")) as (url, _):
            for state, change in (
                ("up", server.stop),
                ("stopped", server.start),
                ("up again", server.stop),
            ):
                print(f"encoder {state}: {load(url, files, 40)}", flush=True)
                change()
