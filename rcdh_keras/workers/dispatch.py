"""Runs tasks on a Dask cluster, whose workers may come and go.

Each task goes to a worker that we name. So only fit workers get any, and when one ends, we know
what it was reading.
"""

import collections
import contextlib
import dataclasses
import io
import itertools
import pickle
import queue
import time
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future
from typing import Any, NamedTuple

import cloudpickle
import dask

from rcdh_keras.errors import InputError, UnavailableError
from rcdh_keras.progress import announce
from rcdh_keras.workers import worker
from rcdh_keras.workers.executor import BatchSizer, Executor, R, Step, T, TaskItem, tasks
from rcdh_keras.workers.link import Link, WorkerLostError

_SECONDS_BETWEEN_LOOKS, _SECONDS_FOR_THE_SLOWEST, _SECONDS_OF_SILENCE = 0.5, 30, 10
_BYTES_ON_THEIR_WAY = 2**30  # The scheduler holds a copy of the tool for each newcomer.
_LOSSES_IN_A_ROW, _MOST_NAMED = 10, 20
_MEND = "Each worker needs the same rcdh-keras, and the photos and the encoder at the same paths."
# For each worker: tasks that it holds, and tasks ahead of the last result that was taken.
_HELD, _AHEAD = 2, 3
# A task whose worker ends is tried again, then item by item, and then that item is given up.
_ENDS_TO_SPLIT, _ENDS_TO_GIVE_UP = 2, 3
_SECONDS_OVERDUE = 30


# Which of a cluster's workers are fit for an executor's work. They may come and go at any time.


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


# An executor of Dask workers.


@dataclasses.dataclass(eq=False)
class _Task:
    step: Step[Any]
    sizer: BatchSizer
    items: list[Any]
    task_items: list[TaskItem | None]
    ends: int = 0  # Of workers that held it.
    is_settled: bool = False
    result: Any = None
    parts: "list[_Task] | None" = None  # That took its place.


class _Flight(NamedTuple):
    task: _Task
    worker: str
    since: float


class Cluster(Executor):
    """Workers are asked for when the first task comes.

    Args:
        files: A few of those that the workers will read.
    """

    def __init__(self, link: Callable[[], Link], tool: Any, files: Sequence[str]) -> None:
        self._connect, self._tool, self._files = link, tool, files
        self._roster: Roster | None = None
        self._is_ending = False
        self._waiting: collections.deque[_Task] = collections.deque()
        self._flights: dict[Future[worker.Answer], _Flight] = {}
        self._held: dict[str, list[_Task]] = collections.defaultdict(list)
        self._landed: queue.SimpleQueue[Future[worker.Answer]] = queue.SimpleQueue()

    def map(
        self,
        step: Step[R],
        items: Iterable[T],
        describe: Callable[[T], TaskItem | None],
        sizer: BatchSizer,
    ) -> Iterator[tuple[list[T], R | None]]:
        coming, ahead = tasks(items, describe, lambda: sizer.size), collections.deque[_Task]()
        try:
            while True:
                workers = len(self._roster.fit) if self._roster else 0
                window = _AHEAD * max(workers, 1)
                for own in itertools.islice(coming, max(window - len(ahead), 0)):
                    ahead.append(self._queued(_Task(step, sizer, *own)))
                self._is_ending = len(ahead) < window
                if not ahead:
                    return
                if self._roster:
                    self._pump(self._roster, wait=not ahead[0].is_settled)
                if ahead[0].is_settled:
                    if (task := ahead.popleft()).parts:
                        ahead.extendleft(reversed(task.parts))
                    else:
                        yield task.items, task.result
        finally:
            for future in [
                one for one, flight in self._flights.items() if flight.task.sizer is sizer
            ]:
                self._recall(future)

    def _queued(self, task: _Task) -> _Task:
        if not any(task.task_items):
            task.is_settled = True
            return task
        if self._roster is None:
            tool, self._link = packed(self._tool), self._connect()
            self._roster = Roster(self._link, tool, self._files)
            self._roster.gather()
        self._waiting.append(task)
        return task

    def _pump(self, roster: Roster, wait: bool) -> None:
        roster.refresh()
        for address in self._held.keys() - roster.fit:
            self._take_back(address, is_blamed=True)
        self._hand_out(roster)
        with contextlib.suppress(queue.Empty):
            self._land(roster, self._landed.get(wait, 0.1))
            while True:
                self._land(roster, self._landed.get_nowait())
        self._hand_out(roster)

    def _hand_out(self, roster: Roster) -> None:
        while self._waiting and roster.fit:
            if (task := self._waiting[0]).is_settled:
                self._waiting.popleft()
                continue
            address = min(roster.fit, key=self._load)
            # The last tasks go to whoever is free first.
            is_last = self._is_ending and len(self._waiting) <= len(roster.fit)
            if self._load(address) and (
                is_last or self._load(address) + self._weight(task) > _HELD
            ):
                return
            self._send(roster, self._waiting.popleft(), address)
        # A frozen worker would stall all others until the scheduler gives it up.
        oldest = next((one for one in self._flights.values() if not one.task.is_settled), None)
        if oldest and time.monotonic() - oldest.since > _SECONDS_OVERDUE:
            idle = [address for address in roster.fit if not self._load(address)]
            if idle and sum(one.task is oldest.task for one in self._flights.values()) == 1:
                self._send(roster, oldest.task, idle[0])

    def _load(self, address: str) -> int:
        return sum(map(self._weight, self._held.get(address, ())))

    @staticmethod
    def _weight(task: _Task) -> int:
        """A suspect has its worker to itself."""
        return _HELD if task.ends >= _ENDS_TO_SPLIT else 1

    def _send(self, roster: Roster, task: _Task, address: str) -> None:
        task_items = list(filter(None, task.task_items))
        future = self._link.submit(address, worker.run, roster.key, task.step, task_items)
        self._flights[future] = _Flight(task, address, time.monotonic())
        self._held[address].append(task)
        future.add_done_callback(self._landed.put)

    def _land(self, roster: Roster, future: Future[worker.Answer]) -> None:
        if (flight := self._flights.get(future)) is None:
            return
        try:
            answer, task = future.result(), flight.task
        except (WorkerLostError, worker.NotPreparedError):
            self._link.require_scheduler()
            roster.lose(flight.worker)
            self._take_back(flight.worker, is_blamed=True)
            return
        if path := next(filter(worker.is_readable, answer.unreadable), None):
            roster.dismiss(flight.worker, f"it cannot read {path}")
            self._take_back(flight.worker, is_blamed=False)
            return
        self._recall(future)
        roster.note_success()
        if not task.is_settled:
            task.result, task.is_settled = pickle.loads(answer.result), True
            task.sizer.learn(
                len(task.task_items) - task.task_items.count(None),
                answer.seconds,
                len(answer.result),
            )
            for message in answer.warnings:
                warnings.warn(message, stacklevel=1)

    def _recall(self, future: Future[worker.Answer]) -> _Task:
        task, address, _ = self._flights.pop(future)
        future.cancel()
        self._held[address].remove(task)
        return task

    def _take_back(self, address: str, is_blamed: bool) -> None:
        futures = [one for one, flight in self._flights.items() if flight.worker == address]
        for task in map(self._recall, reversed(futures)):
            task.ends += is_blamed
            if task.is_settled or task.ends >= _ENDS_TO_GIVE_UP:
                task.is_settled = True
            elif task.ends == _ENDS_TO_SPLIT and len(task.items) > 1:
                task.is_settled, task.parts = (
                    True,
                    [
                        _Task(
                            task.step,
                            task.sizer,
                            [item],
                            [describe],
                            task.ends,
                            is_settled=describe is None,
                        )
                        for item, describe in zip(task.items, task.task_items, strict=True)
                    ],
                )
                self._waiting.extendleft(reversed(task.parts))
            else:
                self._waiting.appendleft(task)
        del self._held[address]


# Pickles what a worker is to use. A large part travels as its `recipe`, and is made once there.


def packed(tool: Any) -> bytes:
    _Pickler(file := io.BytesIO()).dump(tool)
    return file.getvalue()


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if not callable(getattr(type(value), "recipe", None)):
            return super().reducer_override(value)
        return worker.loaded_once, (cloudpickle.dumps(value.recipe()),)
