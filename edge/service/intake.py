"""From the ports to the archive."""

import logging
import queue
import threading
import time
from collections.abc import Sequence
from functools import partial

from edge.service.store.archive import Archive
from firmware_bridge.frames import Frame
from firmware_bridge.ports import Port
from firmware_bridge.wire.base import WireFormat

log = logging.getLogger("fracbox")
_QUEUED_READS = 16_384  # of up to 4 kB each
_STALE_S = 1.0  # a frame that stays unfinished this long on a quiet line was a false start
_GATHER_S = 0.02


class Intake:
    """Decodes, acknowledges and archives on a thread of its own, whatever the pipeline is doing."""

    def __init__(self, names: Sequence[str], wires: Sequence[WireFormat], baud: int, archive: Archive) -> None:
        self.wires, self._archive = wires, archive
        self._queue: queue.Queue[tuple[int, bytes]] = queue.Queue(_QUEUED_READS)
        self.ports = [Port(name, baud, partial(self._deliver, i)) for i, name in enumerate(names)]
        self.overrun_bytes = 0
        self.heard_at: float | None = None  # monotonic time of the last frame
        self.newest_ns: int | None = None

    def _deliver(self, port: int, data: bytes) -> None:
        try:
            self._queue.put((port, data), timeout=1)
        except queue.Full:
            self.overrun_bytes += len(data)

    def decode_until(self, stop: threading.Event) -> None:
        """The thread's work. It ends when all that was read is archived."""
        fed_at = [time.monotonic()] * len(self.ports)
        while not (stop.wait(_GATHER_S) and self._queue.empty()):
            reads: list[list[bytes]] = [[] for _ in self.ports]
            for _ in range(min(self._queue.qsize(), 64)):
                index, data = self._queue.get_nowait()
                reads[index].append(data)
            frames: list[Frame] = []
            for index, (port, wire) in enumerate(zip(self.ports, self.wires, strict=True)):
                fed_at[index] = time.monotonic() if reads[index] else fed_at[index]
                frames += wire.feed(b"".join(reads[index]), last=time.monotonic() - fed_at[index] > _STALE_S)
                if wire.replies:
                    port.reply(bytes(wire.replies))
                    wire.replies.clear()
            if frames:
                self._archive.append(frames)
                self.heard_at, self.newest_ns = time.monotonic(), frames[-1].end_ns
        self._archive.close()
