"""Works through a long list in tasks. `ThisProcess` does each itself."""

import abc
import dataclasses
import math
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

T = TypeVar("T")
R = TypeVar("R")
TaskItem = tuple[
    Any, ...
]  # What a step needs to know of an item. The first value is a file's path.
Step = Callable[[Any, list[TaskItem]], R]  # Of the executor's tool, and the items of one task.
KILLED = "it ended the worker that read it"
_MOST_ITEMS, _MOST_BYTES = 2048, 2**24


@dataclasses.dataclass
class BatchSizer:
    """How many items go into a task. It doubles and halves, so that batches keep their photos.

    Args:
        seconds: The longest that a task should take.
    """

    seconds: float = 2
    size: int = 32
    largest: int = _MOST_ITEMS

    def learn(self, count: int, seconds: float, answer_bytes: int = 0) -> None:
        fitting = count * min(self.seconds / (seconds + 1e-6), _MOST_BYTES / (answer_bytes + 1))
        self.size = 2 ** int(math.log2(max(min(fitting, 4 * self.size, self.largest), 1)))


class Executor(abc.ABC):
    """It has one tool, such as an encoder."""

    @abc.abstractmethod
    def map(
        self,
        step: Step[R],
        items: Iterable[T],
        describe: Callable[[T], TaskItem | None],
        sizer: BatchSizer,
    ) -> Iterator[tuple[list[T], R | None]]:
        """The items of each task with its result, in order.

        The result is None if no item had anything to ask, or if the one that had kills workers.
        A task may run twice, so `step` must change nothing.
        """


class ThisProcess(Executor):
    def __init__(self, tool: Any) -> None:
        self._tool = tool

    def map(
        self,
        step: Step[R],
        items: Iterable[T],
        describe: Callable[[T], TaskItem | None],
        sizer: BatchSizer,
    ) -> Iterator[tuple[list[T], R | None]]:
        fewest = sizer.size  # Smaller tasks would leave cores idle.
        for own, task_items in tasks(items, describe, lambda: max(sizer.size, fewest)):
            began, result = time.monotonic(), None
            if asked := list(filter(None, task_items)):
                result = step(self._tool, asked)
                sizer.learn(len(asked), time.monotonic() - began)
            yield own, result


def tasks(
    items: Iterable[T], describe: Callable[[T], TaskItem | None], size: Callable[[], int]
) -> Iterator[tuple[list[T], list[TaskItem | None]]]:
    """Each has `size()` items that ask for something, and those between them."""
    own: list[T] = []
    task_items: list[TaskItem | None] = []
    left = size()
    for item in items:
        own.append(item)
        task_items.append(asked := describe(item))
        left -= asked is not None
        if not left or len(own) == _MOST_ITEMS:
            yield own, task_items
            own, task_items, left = [], [], size()
    if own:
        yield own, task_items
