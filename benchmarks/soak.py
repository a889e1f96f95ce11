"""Kills a writable service again and again under reads and writes, and checks what it answered.

Usage: python -m benchmarks.soak EXPORT DATA [KILLS]
"""

import collections
import random
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import requests

import rcdh_keras as rk
from benchmarks.serving import serving

CLIENTS = 4
Labels = frozenset[str] | None  # None is a photo that was deleted.


class Client:
    """Writes only to its own photos, so it knows what each of them may be."""

    def __init__(self, seed: int, files: list[bytes], names: list[str]) -> None:
        self._random, self._files, self._names = random.Random(seed), files, names
        self.possible: dict[str, set[Labels]] = {}  # Two states, after a write without an answer.
        self.contents: dict[str, bytes] = {}
        self.answered: collections.Counter[str] = collections.Counter()

    def work(self, url: str) -> None:
        with requests.Session() as session:
            try:
                while True:
                    self.answered[self._step(session, url)] += 1
            except (requests.ConnectionError, requests.exceptions.ChunkedEncodingError):
                return

    def _step(self, session: requests.Session, url: str) -> str:
        def call(method: str, route: str, **options: object) -> requests.Response:
            reply = session.request(method, url + route, timeout=60, **options)
            reply.raise_for_status()
            return reply

        own = [id for id, states in self.possible.items() if None not in states]
        kinds = ["upload", "upload", "relabel", "edit", "undo", "delete", "search", "picture"]
        kind, file = (
            self._random.choice(kinds if own else kinds[:1]),
            self._random.choice(self._files),
        )
        id, labels = own and self._random.choice(own), self._random.sample(self._names, 2)
        if kind == "upload":
            id = call("POST", "/photos", files={"image": file}, data={"label": labels}).json()["id"]
            self.possible[id], self.contents[id] = {frozenset(labels)}, file
        elif kind == "relabel":
            self.possible[id].add(frozenset(labels))
            call("PUT", "/photo/labels", params={"id": id}, json={"labels": labels})
            self.possible[id] = {frozenset(labels)}
        elif kind in ("edit", "undo"):
            (before,) = self.possible[id]
            after = before - {labels[1]} | {labels[0]}
            self.possible[id].add(after)
            edit = {"id": id, "add": labels[:1], "remove": labels[1:]}
            undo = call("PATCH", "/photos/labels", json=[edit]).json()["undo"]
            if kind == "undo":
                call("PATCH", "/photos/labels", json=undo)
            self.possible[id] = {before if kind == "undo" else after}
        elif kind == "delete":
            self.possible[id].add(None)
            call("DELETE", "/photo", params={"id": id})
            self.possible[id] = {None}
        elif kind == "search":
            call("POST", "/search", files={"image": file})
        else:
            call("GET", "/thumbnail", params={"id": id})
        return kind

    def check(self, folder: str) -> None:
        entries = rk.open_index(folder).get(list(self.possible))
        for id, entry in zip(list(self.possible), entries, strict=True):
            state = entry and frozenset(entry.labels)
            if state not in self.possible[id]:
                raise AssertionError(f"{id} is {state}, and should be {self.possible[id]}")
            if entry and Path(entry.file.path).read_bytes() != self.contents[id]:
                raise AssertionError(f"The file of {id} is not what was uploaded.")
            self.possible[id] = {state}


def soak(export: str, photos: rk.data.Collection, folder: str, kills: int) -> collections.Counter:
    """How many requests of each kind were answered. Raises if one of the writes is lost."""
    rk.Library(folder, export).add(photos)
    files, chance = [Path(path).read_bytes() for path in photos.paths], random.Random(0)
    clients = [Client(seed, files, photos.label_names) for seed in range(CLIENTS)]
    for _ in range(kills):
        with ThreadPoolExecutor(CLIENTS) as pool, serving(folder, "--writable") as (url, process):
            working = [pool.submit(client.work, url) for client in clients]
            time.sleep(chance.uniform(0.1, 0.7))
            process.kill()
        for client, work in zip(clients, working, strict=True):
            work.result()
            client.check(folder)
        if not all(rk.open_index(folder).get(photos.ids)):
            raise AssertionError("A photo that nobody wrote to is lost.")
    return sum((client.answered for client in clients), collections.Counter())


if __name__ == "__main__":
    kills, photos = int(sys.argv[3]) if sys.argv[3:] else 200, rk.data.load(sys.argv[2])
    with tempfile.TemporaryDirectory() as folder:
        answered = soak(sys.argv[1], photos.subset(slice(200)), folder, kills)
    print(f"{kills} kills, and no answered write lost. Answered: {dict(answered)}")
