"""Which of a cluster's workers are fit for a crew's work. They may come and go at any time."""

import time
import uuid
import warnings
from collections.abc import Sequence
from concurrent.futures import Future

import dask

from rcdh_keras.errors import InputError, UnavailableError
from rcdh_keras.progress import announce
from rcdh_keras.workers import worker
from rcdh_keras.workers.link import Link, WorkerLostError

_SECONDS_BETWEEN_LOOKS, _SECONDS_FOR_THE_SLOWEST, _SECONDS_OF_SILENCE = 0.5, 30, 10
_BYTES_ON_THEIR_WAY = 2**30  # The scheduler holds a copy of the tool for each newcomer.
_LOSSES_IN_A_ROW, _MOST_NAMED = 10, 20
_MEND = "Each worker needs the same rcdh-keras, and the photos and the encoder at the same paths."


class Roster:
    """Each newcomer loads the tool, and proves that it reads `files` as the driver does.

    Attributes:
        key: What the workers call the tool.
        fit: Their addresses.
    """

    def __init__(self, link: Link, tool: bytes, files: Sequence[str]) -> None:
        self._link, self._tool, self.key = link, tool, uuid.uuid4().hex
        self._marks = {path: mark for path in files if (mark := worker.mark_of(path))}
        self.fit: set[str] = set()
        self._trials: dict[str, Future[None]] = {}
        self._unfit: dict[str, str] = {}
        self._present: dict[str, int] = {}
        self._looked, self._last_manned, self._losses = 0.0, time.monotonic(), 0

    def gather(self) -> None:
        """Wait for the first workers, so that the unfit ones are named before any work."""
        while not self.fit:
            self.refresh()
            time.sleep(0.02)
        deadline = time.monotonic() + _SECONDS_FOR_THE_SLOWEST
        while self._trials and time.monotonic() < deadline:
            self.refresh()
            time.sleep(0.02)

    def refresh(self) -> None:
        self._link.require_scheduler()
        if time.monotonic() - self._looked > _SECONDS_BETWEEN_LOOKS:
            self._present, self._looked = self._link.threads(), time.monotonic()
            for address in {*self.fit, *self._trials} - self._present.keys():
                self.lose(address)
            self._unfit = {at: why for at, why in self._unfit.items() if at in self._present}
            self._try_newcomers()
        for address in [address for address, trial in self._trials.items() if trial.done()]:
            self._judge(address)
        if self.fit or self._trials:
            self._last_manned = time.monotonic()
        elif self._unfit.keys() == self._present.keys() and self._unfit and not self._losses:
            lines = [f"  {address}: {cause}" for address, cause in self._unfit.items()]
            raise InputError("\n".join([f"No worker can take part. {_MEND}", *lines[:_MOST_NAMED]]))
        elif not self._link.can_get_workers():
            raise UnavailableError(
                "All workers have ended, and none could start again. They may lack memory: start "
                "fewer, and run this again."
            )
        elif time.monotonic() - self._last_manned > _SECONDS_OF_SILENCE:
            announce(f"Waiting for a worker to join {self._link.address}.")
            self._last_manned = float("inf")

    def lose(self, address: str) -> None:
        """Should it still be there, it is tried anew."""
        if trial := self._trials.pop(address, None):
            trial.cancel()
        self.fit.discard(address)
        self._losses += 1
        if self._losses > _LOSSES_IN_A_ROW + 3 * len(self._present) and not self.fit:
            raise UnavailableError(
                f"{self._losses} workers have ended, and none has finished a task meanwhile. They "
                "may lack memory: see their logs, or start fewer on each machine."
            )

    def note_success(self) -> None:
        self._losses = 0

    def dismiss(self, address: str, cause: str) -> None:
        self.fit.discard(address)
        self._unfit[address] = cause = cause.rstrip(".")
        warnings.warn(f"The worker {address} takes no part: {cause}. {_MEND}", stacklevel=1)

    def _try_newcomers(self) -> None:
        known = {*self.fit, *self._trials, *self._unfit}
        room = max(_BYTES_ON_THEIR_WAY // len(self._tool), 1) - len(self._trials)
        for address in [address for address in self._present if address not in known][:room]:
            facts = worker.edition(), self.key, self._tool, self._marks, self._present[address]
            with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 TB"}):
                self._trials[address] = self._link.submit(address, worker.prepare, *facts)

    def _judge(self, address: str) -> None:
        error = self._trials.pop(address).exception()
        if error is None:
            self.fit.add(address)
        elif isinstance(error, WorkerLostError):
            self.lose(address)
        elif isinstance(error, ImportError) and error.name == "rcdh_keras":
            self.dismiss(address, "it lacks rcdh-keras")
        elif isinstance(error, ImportError | AttributeError) and "rcdh_keras" in str(error):
            self.dismiss(address, f"it has another version of rcdh-keras ({error})")
        else:
            self.dismiss(address, str(error) or repr(error))
