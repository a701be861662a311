"""The threads that run graphs beside the pipeline's own. A graph lets go of Python's lock while it runs."""

import os
import threading
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from functools import cache

import numpy as np

from edge.inference.backend import Graph

Call = tuple[Graph, dict[str, np.ndarray]]
Chore = Callable[[], bool]  # does a little other work, and says whether there was any
_MOST_THREADS = 4


def idle() -> bool:
    """The chore of a caller that has nothing else to do."""
    return False


class _Task:
    """One call, which the first thread to come to it runs."""

    def __init__(self, call: Call) -> None:
        self._call, self._taken = call, threading.Lock()
        self.answer: Future[np.ndarray] = Future()

    def run(self) -> None:
        if not self._taken.acquire(blocking=False):
            return
        graph, inputs = self._call
        try:
            self.answer.set_result(graph.run(inputs))
        except BaseException as error:  # it is raised in the thread that wants the answer
            self.answer.set_exception(error)


class _Pool:
    """Threads that take tasks from the front of a queue."""

    def __init__(self, count: int) -> None:
        self._tasks: deque[_Task] = deque()
        self._ready, self.count = threading.Semaphore(0), count
        for _ in range(count):
            threading.Thread(target=self._work, name="graphs", daemon=True).start()

    def offer(self, tasks: Sequence[_Task], urgent: bool) -> None:
        if self.count and tasks:
            (self._tasks.extendleft if urgent else self._tasks.extend)(tasks)
            self._ready.release(len(tasks))

    def _work(self) -> None:
        while self._ready.acquire():
            self._tasks.popleft().run()


@cache
def _pool() -> _Pool:
    """One thread for each further core. OMP_NUM_THREADS limits the threads in all."""
    wanted = os.environ.get("OMP_NUM_THREADS", "")
    threads = int(wanted) if wanted.isdigit() and int(wanted) else min(os.cpu_count() or 1, _MOST_THREADS)
    return _Pool(threads - 1)


class Answers:
    """To calls that start now. `urgent` ones go ahead of all that wait."""

    def __init__(self, calls: Sequence[Call], urgent: bool = False) -> None:
        self._tasks = [_Task(call) for call in calls]
        _pool().offer(self._tasks, urgent)

    def wait(self, meanwhile: Chore = idle) -> list[np.ndarray]:
        """Do other work while there is any, and then run what no thread has begun. Raises ModelError.

        So the caller hardly ever sleeps. Waking a core can take as long as a call.
        """
        while _pool().count and not all(task.answer.done() for task in self._tasks) and meanwhile():
            pass
        for task in self._tasks:
            task.run()
        return [task.answer.result() for task in self._tasks]
