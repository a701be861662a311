"""Running graphs on threads, which is how a live box and the Python API use the spare cores."""

from collections import deque
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache

from edge.cpu import spare_cores
from edge.inference.backend import Graph
from edge.inference.executor import Executor
from edge.streaming.tasks import Pool, Task


class _ThreadPool(Pool):
    """Takes only graphs, since they release Python's interpreter lock. Its threads start with the first call."""

    def __init__(self, threads: int) -> None:
        self.cores = threads + 1
        self._queue: deque[Task] = deque()
        self._threads = ThreadPoolExecutor(threads, thread_name_prefix="graphs")

    def offer(self, tasks: Sequence[Task], is_urgent: bool) -> None:
        graph_tasks = [task for task in tasks if isinstance(task.runner, Graph)]
        if is_urgent:
            self._queue.extendleft(graph_tasks)
        else:
            self._queue.extend(graph_tasks)
        for _ in graph_tasks:
            self._threads.submit(self._run_next)

    def _run_next(self) -> None:
        self._queue.popleft().run()


@cache
def _executor_with(threads: int) -> Executor:
    return _ThreadPool(threads) if threads else Executor()


def shared_threads() -> Executor:
    """The executor that all pipelines of this process share, with a thread for each spare core."""
    return _executor_with(spare_cores())
