"""Guralp's serial framing of GCF blocks, with acknowledgements and rewinds."""

import re
import struct
from collections.abc import Iterator, Sequence

import numpy as np

from firmware_bridge.frames import NS, Channel, Frame
from firmware_bridge.wire.base import BadFrameError, WireFormat
from firmware_bridge.wire.gcf_block import BLOCK_BYTES, HEADER_BYTES, decode_block, encode_block, rate_code

ACK = 1
NACK = 2
_TRIES = 3  # requests for one block


class Gcf(WireFormat):
    """Every frame is answered: with a NACK if it shows that an earlier one is missing, else with an ACK."""

    sync = re.compile(rb"G.[\x00-\x04]", re.DOTALL)
    sync_bytes = 3
    answers = True

    def __init__(self) -> None:
        super().__init__()
        self._expected: int | None = None
        self._headers: dict[int, bytes] = {}  # by sequence number, to know a block that comes again
        self._missing: dict[int, int] = {}  # sequence number: requests made
        self._unsent: dict[Channel, Frame] = {}
        self._sent: dict[int, bytes] = {}
        self._sequence = 0
        self._pending_replies = b""

    def length(self, data: memoryview) -> int | None:
        if len(data) < 4:
            return None
        (size,) = struct.unpack_from(">H", data, 2)
        if not HEADER_BYTES <= size <= BLOCK_BYTES:
            raise BadFrameError
        return size + 6

    def decode(self, data: bytes) -> list[Frame]:
        if sum(data[:-2]) & 0xFFFF != int.from_bytes(data[-2:], "big"):
            raise BadFrameError
        block = data[4:-2]
        frame = decode_block(block)
        wanted = self._wanted(data[1], block[:HEADER_BYTES])
        self.replies += bytes([ACK if wanted is None else NACK, block[7], wanted or 0, block[6], block[5], block[4]])
        return [frame] if frame else []

    def _wanted(self, sequence: int, header: bytes) -> int | None:
        """Note a block, and say which to rewind to, if any."""
        if self._headers.get(sequence) != header and self._missing.pop(sequence, None) is None:
            skipped = 0 if self._expected is None else (sequence - self._expected) % 256
            self.missed_frames += skipped
            self._missing = {s: tries for s, tries in self._missing.items() if (sequence - s) % 256 < 192}
            self._missing |= {(sequence - back) % 256: 0 for back in range(1, min(skipped, 192) + 1)}
            self._expected = (sequence + 1) % 256
        self._headers[sequence] = header
        wanted = sequence
        while self._missing.get((wanted - 1) % 256, _TRIES) < _TRIES:
            wanted = (wanted - 1) % 256
            self._missing[wanted] += 1
        return None if wanted == sequence else wanted

    def encode(self, frames: Sequence[Frame]) -> Iterator[bytes]:
        """Samples before the first start time that GCF can express are not sent."""
        for frame in frames:
            parts = rate_code(frame)[1]
            held = self._unsent.pop(frame.channel, None)
            if held and abs(frame.start_ns - held.end_ns) * frame.rate_hz < NS / 2:
                frame = Frame(
                    frame.channel, held.start_ns, frame.rate_hz, np.concatenate([held.samples, frame.samples])
                )
            else:
                yield from self._framed(held)
                count = round(frame.rate_hz) // parts
                frame = frame.part(round(-frame.start_ns % (NS // parts) * frame.rate_hz / NS) % count)
            count = round(frame.rate_hz) // parts
            count *= 250 // count if parts > 1 else 1
            while len(frame.samples) >= count:
                yield from self._framed(frame.part(0, count))
                frame = frame.part(count)
            if len(frame.samples):
                self._unsent[frame.channel] = frame

    def drain(self) -> Iterator[bytes]:
        while self._unsent:
            yield from self._framed(self._unsent.popitem()[1])

    def _framed(self, frame: Frame | None) -> Iterator[bytes]:
        if frame:
            block = encode_block(frame)
            data = struct.pack(">cBH", b"G", self._sequence, len(block)) + block
            self._sent[self._sequence] = data = data + struct.pack(">H", sum(data) & 0xFFFF)
            self._sequence = (self._sequence + 1) % 256
            yield data

    def answer(self, replies: bytes) -> Iterator[bytes]:
        self._pending_replies += replies
        whole = len(self._pending_replies) // 6 * 6
        complete = [self._pending_replies[at : at + 6] for at in range(0, whole, 6)]
        rewinds = [(self._sequence - reply[2]) % 256 for reply in complete if reply[0] == NACK]
        self._pending_replies = self._pending_replies[whole:]
        for back in range(max(rewinds, default=0), 0, -1):
            yield self._sent.get((self._sequence - back) % 256, b"")
