"""Gathers concurrent photos into batches for an encoder."""

import itertools
import queue
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import NamedTuple

from rcdh_keras.data.batches import Arrays
from rcdh_keras.encoding.encoder import Encoder
from rcdh_keras.errors import PhotoError

_PHOTOS_A_BATCH = 16


class _Job(NamedTuple):
    encoder: Encoder
    file: bytes
    result: Future[Arrays]


class Batcher:
    """Takes whatever is waiting when the encoder is free, so a lone photo is never held back."""

    def __init__(self, on_batch: Callable[[int], None]) -> None:
        self._jobs: queue.SimpleQueue[_Job] = queue.SimpleQueue()
        self._on_batch = on_batch
        threading.Thread(target=self._work, name="rcdh-batcher", daemon=True).start()

    def encode(self, encoder: Encoder, file: bytes) -> Arrays:
        """The encoder's outputs for one prepared file. Blocks until they are there."""
        job = _Job(encoder, file, Future())
        self._jobs.put(job)
        return job.result.result()

    def _work(self) -> None:
        while True:
            jobs = [self._jobs.get()]
            while len(jobs) < _PHOTOS_A_BATCH and not self._jobs.empty():
                jobs.append(self._jobs.get())
            for _, batch in itertools.groupby(jobs, lambda job: job.encoder):
                self._run(list(batch))

    def _run(self, jobs: list[_Job]) -> None:
        self._on_batch(len(jobs))
        try:
            outputs = jobs[0].encoder.run([job.file for job in jobs])
        except Exception as error:  # Each caller gets it, and this thread lives on.
            for job in jobs:
                if isinstance(error, PhotoError) and len(jobs) > 1:
                    self._run([job])
                else:
                    job.result.set_exception(error)
        else:
            for row, job in enumerate(jobs):
                job.result.set_result({name: rows[row : row + 1] for name, rows in outputs.items()})
