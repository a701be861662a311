"""From the ports to the archive."""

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

_QUEUED_READS = 16_384  # of up to 4 kB each
_FULL_QUEUE_WAIT_S = 1.0  # after which a read is dropped, and counted
_STALE_S = 1.0  # a frame that stays unfinished this long on a quiet line was a false start
_DECODE_EVERY_S = 0.01  # so that several reads are decoded at once
# Each batch costs a pass over all channels, here and in the pipeline. So a large array's batches are fewer.
_MOST_PROMPT_CHANNELS = 300
_DECODE_EVERY_CHANNEL_S = 1e-4
_DECODE_AT_LEAST_EVERY_S = 0.1
_TURN_WAIT_S = 1.0  # the longest that decoding waits for the pipeline's thread to pause
_MOST_READS = 1024  # that are decoded at once; more than a large array sends during that wait
Opener = Callable[[Deliver], Port]


class _Read(NamedTuple):
    """The bytes of one read from a port."""

    port: int
    data: bytes
    at: float  # monotonic


def _pause_s(channels: int) -> float:
    """From one batch of an array's frames to the next."""
    if channels <= _MOST_PROMPT_CHANNELS:
        return _DECODE_EVERY_S
    return min(_DECODE_EVERY_CHANNEL_S * channels, _DECODE_AT_LEAST_EVERY_S)


class Intake:
    """Decodes, acknowledges and archives on a thread of its own, whatever the pipeline is doing.

    Times that end in `_at` are monotonic.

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
        self.wires = wires
        self.recency = recency
        self.clocks = Clocks(patience_s)
        self.overrun_bytes = 0  # that were dropped because the queue was full
        self.last_frame_at: float | None = None
        self.undecoded_at: float | None = None  # of the last bytes since then, which held no frame
        # Each is called with the archive's end after new frames, and the time at which their first bytes came.
        self.on_archived: list[Callable[[int, float], None]] = []
        self._pause_s = _DECODE_EVERY_S  # before the next batch
        self._archive = archive
        self._site_channels = site_channels
        self._queue: queue.Queue[_Read] = queue.Queue(_QUEUED_READS)
        self.ports = [opener(partial(self._deliver, index)) for index, opener in enumerate(openers)]
        self._decoded_at = [time.monotonic()] * len(self.ports)  # when each port last had bytes to decode

    @property
    def lag_s(self) -> float:
        """How long the oldest bytes that are not yet decoded have waited."""
        with self._queue.mutex:
            waiting = self._queue.queue
            return time.monotonic() - waiting[0].at if waiting else 0.0

    def decode_until(self, stop: threading.Event) -> None:
        """The thread's work. After `stop` it ends when all that was read is archived."""
        # Two busy threads would pass Python's interpreter lock back and forth thousands of times a second, and each
        # time a core falls asleep. So decoding waits a little for its turn, unless a digitizer is waiting for replies.
        needs_replies = any(wire.answers for wire in self.wires)
        turn_wait_s = 0 if needs_replies else _TURN_WAIT_S
        while not (stop.wait(_DECODE_EVERY_S if needs_replies else self._pause_s) and self._queue.empty()):
            has_turn = self._archive.turn.acquire(timeout=turn_wait_s)
            try:
                self._decode()
            finally:
                if has_turn:
                    self._archive.turn.release()
        self._archive.close()

    def _deliver(self, port: int, data: bytes) -> None:
        """Called by each port's own thread."""
        try:
            self._queue.put(_Read(port, data, time.monotonic()), timeout=_FULL_QUEUE_WAIT_S)
        except queue.Full:
            self.overrun_bytes += len(data)

    def _decode(self) -> None:
        """Decode and archive the reads that wait."""
        reads_by_port: list[list[_Read]] = [[] for _ in self.ports]
        for _ in range(min(self._queue.qsize(), _MOST_READS)):
            read = self._queue.get_nowait()
            reads_by_port[read.port].append(read)

        frames_by_port = [self._decode_port(index, reads) for index, reads in enumerate(reads_by_port)]
        frames = [frame for port_frames in frames_by_port for frame in port_frames]
        if frames:
            self._archive.append(frames)
            arrived_at = min((reads[0].at for reads in reads_by_port if reads), default=time.monotonic())
            for listener in self.on_archived:
                listener(self._archive.end, arrived_at)
            self.clocks.add_frames(frames_by_port)
            channels = self._site_channels()
            self.recency.update(channels)
            self._pause_s = _DECODE_EVERY_S if self._queue.qsize() >= _MOST_READS else _pause_s(len(channels))
            self.last_frame_at = time.monotonic()
            self.undecoded_at = None
        elif any(reads_by_port):
            self.undecoded_at = time.monotonic()

    def _decode_port(self, index: int, reads: Sequence[_Read]) -> list[Frame]:
        """The frames that one port's reads complete. Its digitizer gets the replies that they call for."""
        wire = self.wires[index]
        if reads:
            self._decoded_at[index] = time.monotonic()
        is_stale = time.monotonic() - self._decoded_at[index] > _STALE_S
        frames = wire.feed(b"".join(read.data for read in reads), last=is_stale)

        arrived_at = reads[-1].at if reads else self._decoded_at[index]
        self.recency.add_frames(frames, waited_s=time.monotonic() - arrived_at)
        if wire.replies:
            self.ports[index].reply(bytes(wire.replies))
            wire.replies.clear()
        return frames
