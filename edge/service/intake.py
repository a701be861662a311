"""From the ports to the archive."""

import logging
import queue
import threading
import time
from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import NamedTuple

from edge.service.clocks import Clocks
from edge.service.recency import Recency
from edge.service.store.archive import Archive
from firmware_bridge.frames import Channel, Frame
from firmware_bridge.ports import Deliver, Port
from firmware_bridge.wire.base import WireFormat

log = logging.getLogger("fracbox")
_QUEUED_READS = 16_384  # of up to 4 kB each
_STALE_S = 1.0  # a frame that stays unfinished this long on a quiet line was a false start
_GATHER_S, _TURN_S = 0.01, 1.0
_MOST_READS = 1024  # that are decoded at once; more than a large array sends while it waits for its turn
Opener = Callable[[Deliver], Port]


class _Read(NamedTuple):
    port: int
    data: bytes
    at: float  # monotonic


class Intake:
    """Decodes, acknowledges and archives on a thread of its own, whatever the pipeline is doing.

    Args:
        openers: each makes a port.
        wires: the format of each port's frames.
        archive: takes the frames.
        patience_s: by how much one port may trail another.
        recency: is told when each frame arrived.
        site_channels: gives the channels that the pipeline uses.
    """

    def __init__(
        self,
        openers: Sequence[Opener],
        wires: Sequence[WireFormat],
        archive: Archive,
        patience_s: float,
        recency: Recency,
        site_channels: Callable[[], Collection[Channel]],
    ) -> None:
        self.recency = recency
        self._site_channels = site_channels
        self.wires, self._archive, self.clocks = wires, archive, Clocks(patience_s)
        self._queue: queue.Queue[_Read] = queue.Queue(_QUEUED_READS)
        self.ports = [opener(partial(self._deliver, i)) for i, opener in enumerate(openers)]
        self._fed_at = [time.monotonic()] * len(self.ports)
        self._read_at = list(self._fed_at)  # when each port's last decoded bytes arrived
        self.overrun_bytes = 0
        self.heard_at: float | None = None  # monotonic time of the last frame
        self.undecoded_at: float | None = None  # and of the last bytes that brought none

    @property
    def lag_s(self) -> float:
        """How long the oldest bytes that are not yet decoded have waited."""
        with self._queue.mutex:
            return time.monotonic() - self._queue.queue[0].at if self._queue.queue else 0.0

    def _deliver(self, port: int, data: bytes) -> None:
        try:
            self._queue.put(_Read(port, data, time.monotonic()), timeout=1)
        except queue.Full:
            self.overrun_bytes += len(data)

    def decode_until(self, stop: threading.Event) -> None:
        """The thread's work. It ends when all that was read is archived."""
        # Two busy threads would hand Python's lock back and forth thousands of times a second, and each time a
        # core falls asleep. So decoding waits a little for its turn, unless a digitizer is waiting for replies.
        patience_s = 0 if any(wire.answers for wire in self.wires) else _TURN_S
        while not (stop.wait(_GATHER_S) and self._queue.empty()):
            had_turn = self._archive.turn.acquire(timeout=patience_s)
            try:
                self._decode()
            finally:
                if had_turn:
                    self._archive.turn.release()
        self._archive.close()

    def _decode(self) -> None:
        reads: list[list[_Read]] = [[] for _ in self.ports]
        for _ in range(min(self._queue.qsize(), _MOST_READS)):
            read = self._queue.get_nowait()
            reads[read.port].append(read)
        by_port: list[list[Frame]] = []
        for index, (port, wire) in enumerate(zip(self.ports, self.wires, strict=True)):
            if reads[index]:
                self._fed_at[index] = time.monotonic()
                self._read_at[index] = reads[index][-1].at
            data = b"".join(read.data for read in reads[index])
            by_port.append(wire.feed(data, last=time.monotonic() - self._fed_at[index] > _STALE_S))
            self.recency.hear(by_port[-1], waited_s=time.monotonic() - self._read_at[index])
            if wire.replies:
                port.reply(bytes(wire.replies))
                wire.replies.clear()
        if frames := [frame for its in by_port for frame in its]:
            self._archive.append(frames)
            self.clocks.hear(by_port)
            self.recency.update(self._site_channels())
            self.heard_at, self.undecoded_at = time.monotonic(), None
        elif any(reads):
            self.undecoded_at = time.monotonic()
