"""miniSEED 2 and 3 records, one after another. libmseed does the decoding."""

import math
import re
import struct
import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from urllib.parse import unquote

import numpy as np
import pymseed
from pymseed import DataEncoding, MS3Record

from firmware_bridge.errors import RecordError
from firmware_bridge.frames import MAX_CHANNELS, MAX_RATE_HZ, MIN_RATE_HZ, Channel, Frame, above_rate_limit
from firmware_bridge.wire.base import BadFrameError, WireFormat

SYNC = re.compile(rb"MS\x03|[0-9 \x00]{6}[DRQM][ \x00]")
_TIME_DOUBTFUL = 0b10  # of a record's flags; libmseed puts version 2's there too
_V3_HEADER = 40
_V2_HEADER = 48
_V2_BLOCKETTES_END = 256


def record_length(data: memoryview) -> int | None:
    """See `WireFormat.length`."""
    if len(data) < _V2_HEADER:
        return None
    if data[:2] == b"MS":
        return _V3_HEADER + sum(struct.unpack_from("<BHI", data, 33))
    order = ">" if 0 < struct.unpack_from(">H", data, 46)[0] < _V2_BLOCKETTES_END else "<"
    previous = _V2_HEADER - 1
    (at,) = struct.unpack_from(order + "H", data, 46)
    while previous < at < _V2_BLOCKETTES_END:
        if len(data) < at + 8:
            return None
        kind, following, power = struct.unpack_from(order + "HH2xB", data, at)
        if kind == 1000 and power >= 6:
            return 1 << power
        previous = at
        at = following
    raise BadFrameError


@lru_cache(maxsize=4 * MAX_CHANNELS)
def _source_id(channel: Channel, version: int) -> str:
    """An FDSN source identifier. A code that is not SEED's three letters goes whole into the middle field."""
    *place, code = (part.replace("%", "%25").replace("_", "%5F") for part in channel)
    code = code.rjust(3, "X") if version == 2 else code
    return "FDSN:" + "_".join([*place, *(code if len(code) == 3 and "%" not in code else ("", code, ""))])


@lru_cache(maxsize=4 * MAX_CHANNELS)
def _channel(source_id: str) -> Channel:
    network, station, location, *code = (unquote(part) for part in source_id.partition(":")[2].split("_"))
    return Channel(network, station, location, "".join(code))


class _Reused(threading.local):
    """Making a record costs twice as much as decoding into one, so each thread keeps its own."""

    def __init__(self) -> None:
        self.record = MS3Record()


_reused = _Reused()


@dataclass(frozen=True, slots=True)
class _Received(Frame):
    """A frame with the miniSEED 3 record that it came in."""

    record: bytes = b""


def parse_record(data: bytes, with_samples: bool = True, with_record: bool = False) -> tuple[Frame, int] | None:
    """The record's frame and sample count; None for text and state of health. Raises BadFrameError.

    The rate may be above the limit, which is for the caller to report.

    Args:
        data: one record.
        with_samples: whether they are decoded, or left empty.
        with_record: whether the frame keeps `data` for `archived`.
    """
    try:
        record = _reused.record.parse_into(data, unpack_data=with_samples)
        # miniSEED 2 has no checksum. Steim's last-sample check stands in, but only warns.
        if any("integrity" in message for message in pymseed.get_error_messages()):
            raise BadFrameError
        count = record.samplecnt
        rate_hz = record.samprate
        if record.encoding == DataEncoding.TEXT or not count or not MIN_RATE_HZ <= rate_hz < math.inf:
            return None
        channel = _channel(record.sourceid)
        samples = np.array(record.datasamples) if with_samples else np.empty(0)
        fields = channel, record.starttime, rate_hz, samples, bool(record.flags & _TIME_DOUBTFUL)
        return _Received(*fields, data) if with_record else Frame(*fields), count
    except (pymseed.PymseedError, ValueError) as error:
        _reused.record = MS3Record()  # libmseed frees a record that it fails on
        raise BadFrameError from error


def pack(frame: Frame, version: int = 3, record_bytes: int = 4096) -> Iterator[bytes]:
    """Records that hold the frame without loss. Raises RecordError if its names do not fit."""
    record = MS3Record()
    samples = frame.samples
    record.formatversion = version
    record.reclen = record_bytes
    record.starttime = frame.start_ns
    record.samprate = frame.rate_hz
    record.flags = _TIME_DOUBTFUL * frame.doubtful_time
    if samples.dtype.kind == "i":
        steim = int(samples.max()) - int(samples.min()) < 2**29
        record.encoding = DataEncoding.STEIM2 if steim else DataEncoding.INT32
        kind = "i"
        samples = samples.astype(np.int32)
    elif samples.dtype.itemsize == 4:
        record.encoding = DataEncoding.FLOAT32
        kind = "f"
        samples = samples.astype(np.float32)
    else:
        record.encoding = DataEncoding.FLOAT64
        kind = "d"
        samples = samples.astype(np.float64)
    try:
        record.sourceid = _source_id(frame.channel, version)
        yield from record.generate(samples, kind)
    except (pymseed.PymseedError, ValueError) as error:
        raise RecordError(f"channel {frame.channel} cannot be written as miniSEED {version}: {error}") from error


def archived(frame: Frame) -> bytes:
    """As miniSEED 3. What has just come off the wire as that is kept as it came."""
    return frame.record if isinstance(frame, _Received) else b"".join(pack(frame))


class MiniSeed(WireFormat):
    """Reads both versions, and writes `version`."""

    sync = SYNC
    sync_bytes = 8

    def __init__(self, version: int = 3) -> None:
        super().__init__()
        self._version = version

    def length(self, data: memoryview) -> int | None:
        return record_length(data)

    def decode(self, data: bytes) -> list[Frame]:
        parsed = parse_record(data, with_record=data.startswith(b"MS"))
        if parsed is None:
            return []
        frame = parsed[0]
        if frame.rate_hz > MAX_RATE_HZ:
            self.refused_frames += 1
            self.refusal = f"channel {frame.channel} is {above_rate_limit(frame.rate_hz)}"
            return []
        return [frame]

    def encode(self, frames: Sequence[Frame]) -> Iterator[bytes]:
        for frame in frames:
            yield from pack(frame, self._version, 512 if self._version == 2 else 4096)
