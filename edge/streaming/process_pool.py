"""Running calls on forked copies of this process, for a command that works through files on the CPU.

A thread needs Python's interpreter lock after every call, and each time that puts the pipeline's core to sleep. On a
virtual machine, waking it can cost as much as the thread saves. Processes share no lock.

A task's inputs are put in a slot of shared memory, and the slot's number is written to a pipe. The process that reads
the number runs the task.
"""

import os
import select
import signal
from collections.abc import Iterable, Sequence
from contextlib import suppress

from edge.inference.backend import Graph
from edge.inference.executor import Runner
from edge.streaming.shared_memory import Slot
from edge.streaming.tasks import Pool, Task

_GRAPH_SLOTS = 128  # a slot's number must fit in one byte
_GRAPH_SLOT_BYTES = 1 << 22  # the inputs of one call of a graph
_STEP_SLOT = _GRAPH_SLOTS  # the number of one more slot, for the call of a step
_STEP_SLOT_BYTES = 1 << 27  # a step's inputs hold several seconds of all traces
_WORKER_TIMEOUT_S = 2.0  # with no result for so long, a worker is taken to have died


class _Pipe:
    """Carries slot numbers, one in each byte."""

    def __init__(self) -> None:
        self.read_end, self.write_end = os.pipe()
        os.set_blocking(self.read_end, False)

    def put(self, slots: Iterable[int]) -> None:
        os.write(self.write_end, bytes(slots))

    def take(self, most: int) -> bytes:
        """Up to `most` of the numbers that are in the pipe, without waiting.

        Raises:
            EOFError: if the pipe is empty and closed.
        """
        try:
            slots = os.read(self.read_end, most)
        except BlockingIOError:
            return b""
        if not slots:
            raise EOFError
        return slots


class ProcessPool(Pool):
    """Forked workers. Whatever a worker fails to run, the caller runs itself. No thread may have been started yet.

    Args:
        runners: those whose calls the workers take. Each worker has a copy of them.
        workers: the number of processes to fork.
    """

    def __init__(self, runners: Sequence[Runner], workers: int) -> None:
        self.cores = workers + 1
        self._runners = list(runners)
        self._slots = [Slot(_GRAPH_SLOT_BYTES) for _ in range(_GRAPH_SLOTS)]
        self._slots.append(Slot(_STEP_SLOT_BYTES))
        self._task_in_slot: dict[int, Task] = {}
        self._urgent = _Pipe()
        self._ordinary = _Pipe()
        self._finished = _Pipe()
        self.pids = [self._fork_worker() for _ in range(workers)]

    def close(self) -> None:
        """End the workers, and wait until they have gone."""
        for pipe in (self._urgent, self._ordinary, self._finished):
            os.close(pipe.write_end)
            os.close(pipe.read_end)
        for pid in self.pids:
            os.waitpid(pid, 0)

    def offer(self, tasks: Sequence[Task], is_urgent: bool) -> None:
        filled_slots = []
        for task in tasks:
            if task.runner not in self._runners:
                continue
            slot = self._free_slot(task.runner)
            runner_index = self._runners.index(task.runner)
            if slot is not None and self._slots[slot].write_shared((runner_index, task.inputs)):
                self._task_in_slot[slot] = task
                filled_slots.append(slot)
        pipe = self._urgent if is_urgent else self._ordinary
        pipe.put(filled_slots)

    def is_on_other_process(self, tasks: Sequence[Task]) -> bool:
        self._collect_results()
        return any(task in tasks for task in self._task_in_slot.values())

    def complete(self, tasks: Sequence[Task]) -> None:
        """Until the tasks are done, the caller is one more worker.

        While it waits for urgent tasks it takes no ordinary one. Those are long, and the caller's time is the scarcer.
        """
        is_urgent = all(task.is_urgent for task in tasks)
        while self.is_on_other_process(tasks):
            slot = self._next_slot(only_urgent=is_urgent)
            if slot is not None:
                self._task_in_slot.pop(slot).run()
                continue
            readable, _, _ = select.select([self._finished.read_end], [], [], _WORKER_TIMEOUT_S)
            if not readable:
                break
        super().complete(tasks)

    def _free_slot(self, runner: Runner) -> int | None:
        """The first free slot that suits a runner, so that few slots ever take memory."""
        suitable = range(_GRAPH_SLOTS) if isinstance(runner, Graph) else [_STEP_SLOT]
        return next((slot for slot in suitable if slot not in self._task_in_slot), None)

    def _next_slot(self, only_urgent: bool) -> int | None:
        """Take the next task from the queues, if there is one."""
        slots = self._urgent.take(1)
        if not (slots or only_urgent):
            slots = self._ordinary.take(1)
        return slots[0] if slots else None

    def _collect_results(self) -> None:
        for slot in self._finished.take(len(self._slots)):
            task = self._task_in_slot.pop(slot)
            result = self._slots[slot].read()
            if result is not None and not task.future.done():
                task.future.set_result(result)

    def _fork_worker(self) -> int:
        """Returns the worker's process id. The worker ends when this process closes the pipes, or dies."""
        if pid := os.fork():
            return pid
        try:
            signal.signal(signal.SIGINT, signal.SIG_IGN)
            os.close(self._urgent.write_end)
            os.close(self._ordinary.write_end)
            os.close(self._finished.read_end)
            while True:
                self._serve_next()
        finally:
            os._exit(0)

    def _serve_next(self) -> None:
        """In a worker: run the next task, or sleep until there is one."""
        slot = self._next_slot(only_urgent=False)
        if slot is None:
            select.select([self._urgent.read_end, self._ordinary.read_end], [], [])
            return
        runner_index, inputs = self._slots[slot].read()
        result = None
        with suppress(Exception):  # the caller then runs the task, meets the same error, and reports it
            result = self._runners[runner_index].run(inputs)
        self._slots[slot].write(result)
        self._finished.put([slot])
