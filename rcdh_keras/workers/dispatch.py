"""A crew of Dask workers.

Each task goes to a worker that we name. So only fit workers get any, and when one ends, we know
what it was reading.
"""

import collections
import contextlib
import dataclasses
import itertools
import pickle
import queue
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future
from typing import Any, NamedTuple

from rcdh_keras.workers import packing, worker
from rcdh_keras.workers.crew import Ask, Crew, Pace, R, Step, T, tasks
from rcdh_keras.workers.link import Link, WorkerLostError
from rcdh_keras.workers.roster import Roster

# For each worker: tasks that it holds, and tasks ahead of the last result that was taken.
_HELD, _AHEAD = 2, 3
# A task whose worker ends is tried again, then item by item, and then that item is given up.
_ENDS_TO_SPLIT, _ENDS_TO_GIVE_UP = 2, 3
_SECONDS_OVERDUE = 30


@dataclasses.dataclass(eq=False)
class _Task:
    step: Step[Any]
    pace: Pace
    items: list[Any]
    asks: list[Ask | None]
    ends: int = 0  # Of workers that held it.
    is_settled: bool = False
    result: Any = None
    parts: "list[_Task] | None" = None  # That took its place.


class _Flight(NamedTuple):
    task: _Task
    worker: str
    since: float


class Cluster(Crew):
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
        self, step: Step[R], items: Iterable[T], ask: Callable[[T], Ask | None], pace: Pace
    ) -> Iterator[tuple[list[T], R | None]]:
        coming, ahead = tasks(items, ask, lambda: pace.size), collections.deque[_Task]()
        try:
            while True:
                workers = len(self._roster.fit) if self._roster else 0
                window = _AHEAD * max(workers, 1)
                for own in itertools.islice(coming, max(window - len(ahead), 0)):
                    ahead.append(self._queued(_Task(step, pace, *own)))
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
                one for one, flight in self._flights.items() if flight.task.pace is pace
            ]:
                self._recall(future)

    def _queued(self, task: _Task) -> _Task:
        if not any(task.asks):
            task.is_settled = True
            return task
        if self._roster is None:
            tool, self._link = packing.packed(self._tool), self._connect()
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
        asks = list(filter(None, task.asks))
        future = self._link.submit(address, worker.run, roster.key, task.step, asks)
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
            task.pace.learn(
                len(task.asks) - task.asks.count(None), answer.seconds, len(answer.result)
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
                            task.step, task.pace, [item], [ask], task.ends, is_settled=ask is None
                        )
                        for item, ask in zip(task.items, task.asks, strict=True)
                    ],
                )
                self._waiting.extendleft(reversed(task.parts))
            else:
                self._waiting.appendleft(task)
        del self._held[address]
