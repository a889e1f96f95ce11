"""Kills a service and a command that write at once, again and again, and checks what was answered.

Usage: python -m benchmarks.soak EXPORT DATA [KILLS]
"""

import collections
import contextlib
import multiprocessing
import random
import signal
import socket
import sys
import tempfile
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import requests
import uvicorn

import rcdh_keras as rk
from rcdh_keras.app.api import create_app
from rcdh_keras.cli.main import app

CLIENTS = 4
KINDS = ("upload", "upload", "relabel", "edit", "undo", "delete", "search", "picture")
SHARED = ("everyone", "everybody")  # The command renames one to the other.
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
        kind = self._random.choice(KINDS if own else KINDS[:1])
        file = self._random.choice(self._files)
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
        elif kind == "delete" and (uploads := [one for one in own if one in self.contents]):
            id = self._random.choice(uploads)
            self.possible[id].add(None)
            call("DELETE", "/photo", params={"id": id})
            self.possible[id] = {None}
        elif kind == "search":
            call("POST", "/search", files={"image": file})
        else:
            call("GET", "/thumbnail", params={"id": id})
            return "picture"
        return kind

    def check(self, folder: str) -> None:
        entries = rk.open_index(folder).get(list(self.possible))
        for id, entry in zip(list(self.possible), entries, strict=True):
            state = entry and frozenset(entry.labels).difference(SHARED)
            if state not in self.possible[id]:
                raise AssertionError(f"{id} is {state}, and should be {self.possible[id]}")
            if (
                entry
                and id in self.contents
                and self.contents[id] != Path(entry.file.path).read_bytes()
            ):
                raise AssertionError(f"The file of {id} is not what was uploaded.")
            self.possible[id] = {state}


def serve(index: str, listener: socket.socket) -> None:
    warnings.simplefilter("ignore")
    service = create_app(rk.open_index(index), writable=True)
    uvicorn.Server(uvicorn.Config(service, log_level="error")).run([listener])


def command(index: str, moving: Path, seed: int) -> None:
    """Moves files and renames a label, for ever."""
    warnings.simplefilter("ignore")
    chance = random.Random(seed)
    with contextlib.redirect_stdout(None):
        while True:
            if chance.random() < 0.5:
                file = chance.choice(sorted(moving.iterdir()))
                file.rename(file.with_stem(f"{file.stem.partition('-')[0]}-{chance.random()}"))
                app(["update", index], standalone_mode=False)
            else:
                names = SHARED if SHARED[0] in rk.Library(index).label_counts()[0] else SHARED[::-1]
                app(["labels", index, "--rename", *names], standalone_mode=False)


def begin(export: str, photos: rk.data.Collection, folder: Path) -> list[Client]:
    """Half of the photos are the clients' to edit. The others are tagged once, and then moved."""
    files = list(dict.fromkeys(Path(path).read_bytes() for path in photos.paths))
    clients = [Client(seed, files, photos.label_names) for seed in range(CLIENTS)]
    edits = []
    for number, content in enumerate(files):
        id = f"{('edited', 'moving')[number % 2]}/{number}.jpg"
        (folder / "photos" / id).parent.mkdir(parents=True, exist_ok=True)
        (folder / "photos" / id).write_bytes(content)
        edits.append(rk.Edit(id, [SHARED[0], f"n{number}"]))
        if number % 2 == 0:
            clients[number // 2 % CLIENTS].possible[id] = {frozenset([f"n{number}"])}
    library = rk.Library(folder / "index", export)
    library.add(rk.data.load(folder / "photos", format="photos"))
    library.edit(edits)
    return clients


def check_the_moved(index: str, moving: Path) -> None:
    (library := rk.Library(index)).update()
    for file in moving.iterdir():
        labels = set(library.entry(f"moving/{file.name}").labels)
        if len(labels) != 2 or labels.difference(SHARED) != {f"n{file.stem.partition('-')[0]}"}:
            raise AssertionError(f"{file} has the labels {labels}.")


def each_kind_is_answered(clients: list[Client]) -> bool:
    return all(any(client.answered[kind] for client in clients) for kind in KINDS)


def soak(export: str, photos: rk.data.Collection, folder: Path, kills: int) -> collections.Counter:
    """How many requests of each kind were answered. Raises if one of the writes is lost."""
    clients, chance = begin(export, photos, folder), random.Random(0)
    index, moving = str(folder / "index"), folder / "photos/moving"
    processes = multiprocessing.get_context("forkserver")
    processes.set_forkserver_preload(
        ["requests", "uvicorn", create_app.__module__, "rcdh_keras.cli.main"]
    )
    for turn in range(kills // 2):
        with socket.create_server(("127.0.0.1", 0)) as listener:
            url = f"http://127.0.0.1:{listener.getsockname()[1]}"
            writers = [processes.Process(target=serve, args=(index, listener))]
            writers.append(processes.Process(target=command, args=(index, moving, turn)))
            writers[0].start()
        with ThreadPoolExecutor(CLIENTS) as pool:
            requests.get(f"{url}/health", timeout=60)
            writers[1].start()
            working = [pool.submit(client.work, url) for client in clients]
            # On a slow machine, the kills could otherwise leave a kind of request untried.
            while not (each_kind_is_answered(clients) or any(work.done() for work in working)):
                time.sleep(0.01)
            for writer in chance.sample(writers, 2):
                time.sleep(chance.uniform(0.1, 0.7))
                writer.kill()
                writer.join()
        if any(writer.exitcode != -signal.SIGKILL for writer in writers):
            raise AssertionError("A writer failed by itself.")
        rk.Library(index).edit([])  # The index takes a change that was stored and not answered.
        for client, work in zip(clients, working, strict=True):
            work.result()
            client.check(index)
        if turn % 20 == 0 or turn == kills // 2 - 1:
            check_the_moved(index, moving)
    return sum((client.answered for client in clients), collections.Counter())


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    kills, photos = int(sys.argv[3]) if sys.argv[3:] else 1000, rk.data.load(sys.argv[2])
    with tempfile.TemporaryDirectory() as folder:
        answered = soak(sys.argv[1], photos.subset(slice(100)), Path(folder), kills)
    print(f"{kills} kills, and no answered write lost. Answered: {dict(answered)}")
