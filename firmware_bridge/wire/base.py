"""What all wire formats share: finding frames in a stream of bytes that may be damaged."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from re import Pattern

from firmware_bridge.frames import Frame

MAX_FRAME_BYTES = 65_536


class BadFrameError(Exception):
    """The bytes that looked like a frame are none."""


class WireFormat(ABC):
    """The codec of one port. A new format writes `length`, `decode` and `encode`."""

    sync: Pattern[bytes]  # matches the start of a frame
    sync_bytes: int  # the most that `sync` needs to see
    answers = False  # whether the digitizer waits for `replies`

    def __init__(self) -> None:
        self._waiting = b""
        self.bad_frames = 0
        self.skipped_bytes = 0
        self.missed_frames = 0  # by the format's own counter, if it has one
        self.refused_frames = 0  # that were intact, but past a limit
        self.refusal = ""  # why the last of them was refused
        self.replies = bytearray()  # for the digitizer; the caller sends and clears them

    @abstractmethod
    def length(self, data: memoryview) -> int | None:
        """Bytes in the frame that starts `data`, or None if it is too soon to say. Raises BadFrameError."""

    @abstractmethod
    def decode(self, data: bytes) -> list[Frame]:
        """The samples in one whole frame. Raises BadFrameError."""

    @abstractmethod
    def encode(self, frames: Sequence[Frame]) -> Iterator[bytes]:
        """What a digitizer would send for one slice of time. Raises RecordError if it cannot."""

    def drain(self) -> Iterator[bytes]:
        """What `encode` still holds back, when the recording ends."""
        return iter(())

    def answer(self, replies: bytes) -> Iterator[bytes]:
        """What a digitizer would send again on hearing `replies`."""
        return iter(())

    def feed(self, data: bytes, last: bool = False) -> list[Frame]:
        """The frames that `data` completes. After damage the search goes on from the next byte.

        With `last`, nothing more is waited for, so that a false start cannot hold back the frames behind it.
        """
        data = self._waiting + data
        at = 0
        used = 0
        frames = []
        view = memoryview(data)
        while found := self.sync.search(data, at):
            at = found.start()
            try:
                length = self.length(view[at:])
                if length is not None and length > MAX_FRAME_BYTES:
                    raise BadFrameError
                if length is None or at + length > len(data):
                    if not last:
                        break
                    raise BadFrameError
                frames += self.decode(data[at : at + length])
                at = at + length
                used = used + length
            except BadFrameError:
                self.bad_frames += 1
                at += 1
        else:
            at = len(data) if last else max(at, len(data) - self.sync_bytes + 1)
        self.skipped_bytes += at - used
        self._waiting = data[at:]
        return frames
