"""A frame of fixed layout that carries every channel, for home-built digitizers."""

import binascii
import re
import zlib
from collections.abc import Iterator, Sequence

import numpy as np

from firmware_bridge.errors import RecordError, SiteError
from firmware_bridge.frames import NS, Channel, Frame
from firmware_bridge.wire.base import MAX_FRAME_BYTES, BadFrameError, WireFormat
from firmware_bridge.wire.layout import Layout

_CHECKSUMS = {
    "crc32": (4, zlib.crc32),
    "crc16": (2, lambda data: binascii.crc_hqx(data, 0xFFFF)),
    "sum16": (2, lambda data: sum(data) & 0xFFFF),
}
_TIME_BYTES = 8
_LATEST_NS = 2**62


class Fixed(WireFormat):
    """`names` are RECEIVER.COMPONENT, in the order of the frame. Raises SiteError if a frame would be too long."""

    def __init__(self, layout: Layout, names: Sequence[str]) -> None:
        super().__init__()
        self._layout = layout
        self._word = bytes.fromhex(layout.sync)
        self.sync = re.compile(re.escape(self._word))
        self.sync_bytes = len(self._word)
        self._channels = [Channel("", station, "", code) for station, _, code in (n.rpartition(".") for n in names)]
        self._sum_bytes, self._sum = _CHECKSUMS[layout.checksum]
        self._time_at = len(self._word) + layout.counter_bytes
        self._samples_at = self._time_at + _TIME_BYTES + layout.spare_bytes
        self.frame_bytes = self._samples_at + len(names) * layout.samples * layout.sample_bytes + self._sum_bytes
        if self.frame_bytes > MAX_FRAME_BYTES:
            raise SiteError(
                f"[frame] makes frames of {self.frame_bytes} bytes, and the limit is {MAX_FRAME_BYTES}; lower `samples`"
            )
        self._counter: int | None = None
        self._runs: list[tuple[int, list[bytes]]] = []  # received: start and payloads with no break between them
        self._unsent_ns = 0
        self._unsent = np.zeros((len(names), 0), np.int64)

    def _number(self, data: bytes) -> int:
        return int.from_bytes(data, self._layout.byte_order)

    def _bytes(self, number: int, count: int) -> bytes:
        return (number % 256**count).to_bytes(count, self._layout.byte_order)

    def _duration_ns(self, samples: int) -> int:
        return round(samples * NS / self._layout.rate_hz)

    def length(self, data: memoryview) -> int | None:
        return self.frame_bytes

    def decode(self, data: bytes) -> list[Frame]:
        """Only collects. A frame may hold a single sample, so `feed` unpacks many at once."""
        layout = self._layout
        stamp = data[self._time_at : self._time_at + _TIME_BYTES]
        if layout.time == "seconds_microseconds":
            start_ns = self._number(stamp[:4]) * NS + self._number(stamp[4:]) * 1000
        else:
            start_ns = self._number(stamp) * (1 if layout.time == "unix_ns" else 1000)
        if self._sum(data[: -self._sum_bytes]) != self._number(data[-self._sum_bytes :]) or start_ns > _LATEST_NS:
            raise BadFrameError
        counter = self._number(data[len(self._word) : self._time_at])
        wrap = 256**layout.counter_bytes
        skipped = 0 if self._counter is None else (counter - self._counter - 1) % wrap
        self.missed_frames += skipped if skipped < wrap // 2 else 0
        self._counter = counter
        expected = self._runs[-1][0] + self._duration_ns(len(self._runs[-1][1]) * layout.samples) if self._runs else -NS
        if abs(start_ns - expected) * layout.rate_hz > 0.05 * NS:
            self._runs.append((start_ns, []))
        self._runs[-1][1].append(data[self._samples_at : -self._sum_bytes])
        return []

    def feed(self, data: bytes, last: bool = False) -> list[Frame]:
        super().feed(data, last)
        layout = self._layout
        runs = self._runs
        self._runs = []
        frames = []
        for start_ns, payloads in runs:
            cells = np.frombuffer(b"".join(payloads), np.uint8).reshape(-1, layout.sample_bytes)
            words = np.zeros((len(cells), 4), np.uint8)
            words[:, 4 - layout.sample_bytes :] = cells if layout.byte_order == "little" else cells[:, ::-1]
            values = words.view("<i4") >> 8 * (4 - layout.sample_bytes)
            if layout.order == "interleaved":
                rows = values.reshape(-1, len(self._channels)).T.copy()
            else:
                rows = np.hstack(list(values.reshape(len(payloads), len(self._channels), -1)))
            frames += [
                Frame(channel, start_ns, layout.rate_hz, row) for channel, row in zip(self._channels, rows, strict=True)
            ]
        return frames

    def encode(self, frames: Sequence[Frame]) -> Iterator[bytes]:
        """`frames` must bear this layout's channel names. A channel with nothing to send sends zeros."""
        layout = self._layout
        full_scale = 2 ** (8 * layout.sample_bytes - 1)
        row_of = {channel: row for row, channel in reversed(list(enumerate(self._channels)))}
        frames = [frame for frame in frames if frame.channel in row_of]
        if not frames:
            return
        start_ns = min(frame.start_ns for frame in frames)
        rows = np.zeros(
            (len(self._channels), round((max(f.end_ns for f in frames) - start_ns) * layout.rate_hz / NS)), np.int64
        )
        for frame in frames:
            if frame.samples.dtype.kind != "i" or abs(frame.rate_hz / layout.rate_hz - 1) > 1e-3:
                raise RecordError(
                    f"channel {frame.channel}: this [frame] carries whole counts at {layout.rate_hz:g} Hz; use miniseed"
                )
            row = rows[row_of[frame.channel], round((frame.start_ns - start_ns) * layout.rate_hz / NS) :]
            row[: len(frame.samples)] = np.clip(frame.samples[: len(row)], -full_scale, full_scale - 1)
        held = self._unsent.shape[1]
        if abs(start_ns - self._unsent_ns - self._duration_ns(held)) * layout.rate_hz < NS / 2:
            rows = np.hstack([self._unsent, rows])
            start_ns = start_ns - self._duration_ns(held)
        whole = rows.shape[1] // layout.samples * layout.samples
        for first in range(0, whole, layout.samples):
            yield self._frame(start_ns + self._duration_ns(first), rows[:, first : first + layout.samples])
        self._unsent_ns = start_ns + self._duration_ns(whole)
        self._unsent = rows[:, whole:]

    def _frame(self, start_ns: int, rows: np.ndarray) -> bytes:
        layout = self._layout
        micro = (start_ns + 500) // 1000
        self._counter = 0 if self._counter is None else self._counter + 1
        if layout.time == "seconds_microseconds":
            stamp = b"".join(self._bytes(part, 4) for part in divmod(micro, 1_000_000))
        else:
            stamp = self._bytes(start_ns if layout.time == "unix_ns" else micro, _TIME_BYTES)
        values = np.ascontiguousarray(rows.T if layout.order == "interleaved" else rows, "<i4")
        cells = values.view(np.uint8).reshape(-1, 4)[:, : layout.sample_bytes]
        payload = (cells if layout.byte_order == "little" else cells[:, ::-1]).tobytes()
        body = (
            self._word + self._bytes(self._counter, layout.counter_bytes) + stamp + bytes(layout.spare_bytes) + payload
        )
        return body + self._bytes(self._sum(body), self._sum_bytes)
