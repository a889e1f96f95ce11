"""A bounded load on `rcdh serve`, on loopback: 16 clients, and one upload in ten corrupt.

It searches with uploads, and then adds them to the index. Last comes the same service on the
tests' stand-in for TF Serving, which is stopped and started again.
Usage: python -m benchmarks.service EXPORT DATA
"""

import collections
import os
import secrets
import shutil
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import requests

import rcdh_keras as rk
from benchmarks.serving import serving
from rcdh_keras.serving.server_config import register
from tests.serving.servers import StandIn

CLIENTS, ROUNDS, UPLOADS_A_ROUND = 16, 6, 1000


def load(route: str, files: list[bytes], count: int) -> str:
    def upload(number: int) -> tuple[str, int, float]:
        file, good = files[number % len(files)], number % 10 != 9
        began = time.perf_counter()
        reply = requests.post(
            route,
            files={"image": file if good else file[: len(file) // 2]},
            auth=("", os.environ["RCDH_TOKEN"]),
            timeout=60,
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
    os.environ["RCDH_TOKEN"] = secrets.token_urlsafe()
    encoder, photos = rk.open_encoder(sys.argv[1]), rk.data.load(sys.argv[2])
    files = [Path(path).read_bytes() for path in photos.paths[:500]]
    with tempfile.TemporaryDirectory() as folder:
        rk.Library(f"{folder}/index", encoder).add(photos.subset(slice(2000)))
        with serving(f"{folder}/index", "--writable") as (url, process):
            for route in ["/search"] * ROUNDS + ["/photos"] * ROUNDS:
                print(
                    f"{route}: {load(url + route, files, UPLOADS_A_ROUND)}, "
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
                print(f"encoder {state}: {load(url + '/search', files, 40)}", flush=True)
                change()
