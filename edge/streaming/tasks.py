"""What the thread pool and the process pool share: calls that either the pool or the caller may run."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Sequence
from concurrent.futures import Future
from typing import Any

from edge.inference.executor import Call, Executor, PendingCalls


class Task:
    """One call, and its result. The first thread that comes to it runs it."""

    def __init__(self, call: Call, is_urgent: bool) -> None:
        self.runner, self.inputs = call
        self.is_urgent = is_urgent
        self.future: Future[Any] = Future()
        self._is_taken = threading.Lock()

    def run(self) -> None:
        """Run the call, unless another thread has begun to."""
        if not self._is_taken.acquire(blocking=False):
            return
        try:
            self.future.set_result(self.runner.run(self.inputs))
        except BaseException as error:  # it is raised in the thread that asks for the result
            self.future.set_exception(error)


class Pool(Executor, ABC):
    """An executor with workers. The caller runs whatever they have not begun by the time it needs the results."""

    def submit(self, calls: Sequence[Call], is_urgent: bool) -> PendingCalls:
        tasks = [Task(call, is_urgent) for call in calls]
        self.offer(tasks, is_urgent)
        return _PendingTasks(self, tasks)

    @abstractmethod
    def offer(self, tasks: Sequence[Task], is_urgent: bool) -> None:
        """Queue those tasks that the workers can run, and return at once. Urgent ones go ahead of all that wait."""

    def is_on_other_process(self, tasks: Sequence[Task]) -> bool:
        """Whether another process has yet to finish one of these tasks."""
        return False

    def complete(self, tasks: Sequence[Task]) -> None:
        """Run those tasks that no worker has taken. Waking a sleeping core can take as long as a call."""
        for task in tasks:
            if not task.future.done():
                task.run()


class _PendingTasks(PendingCalls):
    """Calls that have been offered to a pool."""

    def __init__(self, pool: Pool, tasks: Sequence[Task]) -> None:
        self._pool = pool
        self._tasks = tasks

    @property
    def is_on_other_process(self) -> bool:
        return self._pool.is_on_other_process(self._tasks)

    def results(self) -> list[Any]:
        self._pool.complete(self._tasks)
        return [task.future.result() for task in self._tasks]
