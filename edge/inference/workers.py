"""Running graphs and stages on the other cores, while the pipeline goes on."""

import os
import threading
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from functools import cache
from typing import Any, Protocol

from edge.inference.backend import Graph


class Runner(Protocol):
    """A graph, or a stage that remembers nothing, so that a copy of it gives the same answers."""

    def run(self, inputs: Any, /) -> Any:
        """The answer, which is never None."""


Call = tuple[Runner, Any]
Chore = Callable[[], bool]  # does a little other work, and says whether there was any
_MOST_CORES = 4


def idle() -> bool:
    """The chore of a caller that has nothing else to do."""
    return False


def spare_cores() -> int:
    """Beside the pipeline's own. OMP_NUM_THREADS limits the cores in all."""
    wanted = os.environ.get("OMP_NUM_THREADS", "")
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return (int(wanted) if wanted.isdigit() and int(wanted) else min(usable, _MOST_CORES)) - 1


class Task:
    """One call, which the first thread to come to it runs."""

    def __init__(self, call: Call) -> None:
        self.call, self._taken = call, threading.Lock()
        self.answer: Future[Any] = Future()

    def run(self) -> None:
        """Unless another thread has begun to."""
        if not self._taken.acquire(blocking=False):
            return
        runner, inputs = self.call
        try:
            self.answer.set_result(runner.run(inputs))
        except BaseException as error:  # it is raised in the thread that wants the answer
            self.answer.set_exception(error)


class Helpers(ABC):
    """Whatever takes tasks off the pipeline's hands."""

    @abstractmethod
    def offer(self, tasks: Sequence[Task], urgent: bool) -> None:
        """Returns at once. `urgent` tasks go ahead of all that wait."""

    def away(self, tasks: Sequence[Task]) -> bool:
        """Whether another process has any of these tasks yet to do."""
        return False

    @abstractmethod
    def finish(self, tasks: Sequence[Task], meanwhile: Chore) -> None:
        """See that the tasks get run. The caller works rather than sleeps: waking a core can take as long as a call."""


class _Threads(Helpers):
    """A graph lets go of Python's lock while it runs. A stage does not, so it is left to the caller."""

    def __init__(self, count: int) -> None:
        self._tasks: deque[Task] = deque()
        self._ready, self._count = threading.Semaphore(0), count
        for _ in range(count):
            threading.Thread(target=self._work, name="graphs", daemon=True).start()

    def offer(self, tasks: Sequence[Task], urgent: bool) -> None:
        tasks = [task for task in tasks if isinstance(task.call[0], Graph)]
        if self._count and tasks:
            (self._tasks.extendleft if urgent else self._tasks.extend)(tasks)
            self._ready.release(len(tasks))

    def finish(self, tasks: Sequence[Task], meanwhile: Chore) -> None:
        while self._count and not all(task.answer.done() for task in tasks) and meanwhile():
            pass
        for task in tasks:
            task.run()

    def _work(self) -> None:
        while self._ready.acquire():
            self._tasks.popleft().run()


@cache
def _threads() -> _Threads:
    return _Threads(spare_cores())


class Answers:
    """To calls that start now, on `helpers`, or else on threads."""

    def __init__(self, calls: Sequence[Call], helpers: Helpers | None, urgent: bool) -> None:
        self._tasks, self._helpers = [Task(call) for call in calls], helpers or _threads()
        self._helpers.offer(self._tasks, urgent)

    @property
    def away(self) -> bool:
        """Whether the caller had better do something else than `wait`."""
        return self._helpers.away(self._tasks)

    def wait(self, meanwhile: Chore = idle) -> list[Any]:
        """Raises what the calls raise, which for a graph is ModelError."""
        self._helpers.finish(self._tasks, meanwhile)
        return [task.answer.result() for task in self._tasks]
