"""Helpers that are copies of this process, for a command that works through files on the CPU.

A thread needs Python's lock after every call, and each time that puts the pipeline's core to sleep. On a virtual
machine the waking can cost as much as the thread saves. Processes share no lock.

A task lies in a slot of shared memory, and the slot's number goes down a pipe. Whoever reads the number has the task.
"""

import os
import select
import signal
from collections.abc import Iterable, Sequence
from contextlib import suppress

from edge.inference.backend import Graph
from edge.inference.workers import Chore, Helpers, Runner, Task
from edge.streaming.shared_memory import Slot

_SLOTS, _SLOT_BYTES = 128, 1 << 22
_STAGE_SLOT, _STAGE_BYTES = _SLOTS, 1 << 27  # one more, for the call of a stage, which holds a history of traces
_PATIENCE_S = 2.0  # after which a helper is taken to have died


class _Pipe:
    """Carries slot numbers."""

    def __init__(self) -> None:
        self.out, self.into = os.pipe()
        os.set_blocking(self.out, False)

    def put(self, slots: Iterable[int]) -> None:
        os.write(self.into, bytes(slots))

    def take(self, most: int) -> bytes:
        """Those that are there. Raises EOFError if no more can come."""
        try:
            slots = os.read(self.out, most)
        except BlockingIOError:
            return b""
        if not slots:
            raise EOFError
        return slots


class ProcessPool(Helpers):
    """Whatever a helper fails to run, the pipeline runs itself."""

    def __init__(self) -> None:
        self._slots = [Slot(size) for size in [_SLOT_BYTES] * _SLOTS + [_STAGE_BYTES]]
        self._urgent, self._ordinary, self._done = _Pipe(), _Pipe(), _Pipe()
        self._away: dict[int, Task] = {}  # by slot
        self._runners: list[Runner] = []
        self.pids: list[int] = []

    def start(self, runners: Sequence[Runner], count: int) -> None:
        """Make so many helpers, which take the calls of these `runners`. No thread may have been started yet."""
        self._runners = list(runners)
        self.pids = [os.fork() or self._serve() for _ in range(count)]

    def close(self) -> None:
        """End the helpers."""
        for pipe in (self._urgent, self._ordinary, self._done):
            os.close(pipe.into)
            os.close(pipe.out)
        for pid in self.pids:
            os.waitpid(pid, 0)

    def _vacant(self, runner: Runner) -> int | None:
        """The first free slot, so that few are ever touched."""
        suited = range(_SLOTS) if isinstance(runner, Graph) else [_STAGE_SLOT]
        return next((slot for slot in suited if slot not in self._away), None)

    def _next(self) -> int | None:
        slots = self._urgent.take(1) or self._ordinary.take(1)
        return slots[0] if slots else None

    def _serve(self) -> int:
        """A helper's whole life. It ends when the pipeline's process closes the pipes, or dies."""
        try:
            signal.signal(signal.SIGINT, signal.SIG_IGN)
            for end in (self._urgent.into, self._ordinary.into, self._done.out):
                os.close(end)
            while True:
                if (slot := self._next()) is None:
                    select.select([self._urgent.out, self._ordinary.out], [], [])
                    continue
                (number, inputs), answer = self._slots[slot].read(), None
                with suppress(Exception):  # the pipeline meets the same error, and reports it
                    answer = self._runners[number].run(inputs)
                self._slots[slot].write(answer)
                self._done.put([slot])
        finally:
            os._exit(0)

    def offer(self, tasks: Sequence[Task], urgent: bool) -> None:
        taken = []
        for task in tasks:
            runner, inputs = task.call
            slot = self._vacant(runner) if runner in self._runners else None
            if slot is not None and self._slots[slot].lend((self._runners.index(runner), inputs)):
                self._away[slot] = task
                taken.append(slot)
        (self._urgent if urgent else self._ordinary).put(taken)

    def _collect(self) -> None:
        for slot in self._done.take(len(self._slots)):
            task, answer = self._away.pop(slot), self._slots[slot].read()
            if answer is not None and not task.answer.done():
                task.answer.set_result(answer)

    def away(self, tasks: Sequence[Task]) -> bool:
        self._collect()
        return any(task in tasks for task in self._away.values())

    def finish(self, tasks: Sequence[Task], meanwhile: Chore) -> None:
        while self.away(tasks):
            if meanwhile():
                pass
            elif (slot := self._next()) is not None:
                self._away.pop(slot).run()
            elif not select.select([self._done.out], [], [], _PATIENCE_S)[0]:
                break
        for task in tasks:
            if not task.answer.done():
                task.run()
