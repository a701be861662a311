"""Helpers that are copies of this process, for a command that works through files on the CPU.

A thread needs Python's lock after every call, and each time that puts the pipeline's core to sleep. On a virtual
machine the waking can cost as much as the thread saves. Processes share no lock.

A task lies in a slot of shared memory, and the slot's number goes down a pipe. Whoever reads the number has the task.
"""

import mmap
import os
import pickle
import select
import signal
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from edge.inference.workers import Chore, Helpers, Runner, Task

_SLOTS, _SLOT_BYTES = 128, 1 << 21  # only the pages that are used take memory
_LARGE, _LARGE_BYTES = _SLOTS, 1 << 27  # one more slot after them, which holds a whole history of traces
_PATIENCE_S = 2.0  # after which a helper is taken to have died


def _packed(value: object) -> bytes:
    return pickle.dumps(value, pickle.HIGHEST_PROTOCOL)


class _Pipe:
    """Carries slot numbers."""

    def __init__(self) -> None:
        self.out, self.into = os.pipe()
        os.set_blocking(self.out, False)

    def put(self, slot: int) -> None:
        os.write(self.into, bytes([slot]))

    def take(self) -> int | None:
        """None if it is empty. Raises EOFError if nothing more can come."""
        try:
            data = os.read(self.out, 1)
        except BlockingIOError:
            return None
        if not data:
            raise EOFError
        return data[0]


class Forks(Helpers):
    """Whatever a helper fails to run, the pipeline runs itself."""

    def __init__(self) -> None:
        self._memory = mmap.mmap(-1, _SLOTS * _SLOT_BYTES + _LARGE_BYTES)
        self._urgent, self._ordinary, self._done = _Pipe(), _Pipe(), _Pipe()
        self._free = list(range(_SLOTS))
        self._away: dict[int, Task] = {}  # by slot
        self._numbers: dict[int, int] = {}  # of the runners, by their identity
        self.pids: list[int] = []

    def start(self, runners: Sequence[Runner], count: int) -> None:
        """Make so many helpers, which take the calls of these `runners`. No thread may have been started yet."""
        self._runners = list(runners)
        self._numbers = {id(runner): number for number, runner in enumerate(runners)}
        self.pids = [os.fork() or self._serve() for _ in range(count)]

    def close(self) -> None:
        """End the helpers."""
        for pipe in (self._urgent, self._ordinary, self._done):
            os.close(pipe.into)
            os.close(pipe.out)
        for pid in self.pids:
            os.waitpid(pid, 0)

    def _space(self, slot: int) -> memoryview:
        size = _LARGE_BYTES if slot == _LARGE else _SLOT_BYTES
        return memoryview(self._memory)[slot * _SLOT_BYTES :][:size]

    def _write(self, slot: int, data: bytes) -> None:
        """Raises ValueError if they do not fit."""
        self._space(slot)[: len(data)] = data

    def _read(self, slot: int) -> Any:
        return pickle.loads(self._space(slot))

    def _vacant(self, size: int) -> int | None:
        """A slot for so many bytes, which the caller must then fill."""
        if size <= _SLOT_BYTES:
            return self._free.pop() if self._free else None
        return _LARGE if size <= _LARGE_BYTES and _LARGE not in self._away else None

    def _next(self) -> int | None:
        slot = self._urgent.take()
        return self._ordinary.take() if slot is None else slot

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
                number, inputs = self._read(slot)
                self._write(slot, _packed(None))
                with suppress(Exception):  # the pipeline meets the same error, and reports it
                    self._write(slot, _packed(self._runners[number].run(inputs)))
                self._done.put(slot)
        finally:
            os._exit(0)

    def offer(self, tasks: Sequence[Task], urgent: bool) -> None:
        for task in tasks:
            runner, inputs = task.call
            if id(runner) not in self._numbers:
                continue
            data = _packed((self._numbers[id(runner)], inputs))
            if (slot := self._vacant(len(data))) is not None:
                self._write(slot, data)
                self._away[slot] = task
                (self._urgent if urgent else self._ordinary).put(slot)

    def _recall(self, slot: int) -> Task:
        if slot != _LARGE:
            self._free.append(slot)
        return self._away.pop(slot)

    def _collect(self) -> None:
        while (slot := self._done.take()) is not None:
            task, answer = self._recall(slot), self._read(slot)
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
                self._recall(slot).run()
            elif not select.select([self._done.out], [], [], _PATIENCE_S)[0]:
                break
        for task in tasks:
            if not task.answer.done():
                task.run()
