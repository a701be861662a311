"""One block of Guralp Compressed Format, as on a serial line or in a file."""

import re
import struct

import numpy as np

from firmware_bridge.errors import RecordError
from firmware_bridge.frames import MIN_RATE_HZ, NS, Channel, Frame
from firmware_bridge.wire.base import BadFrameError

BLOCK_BYTES = 1024
HEADER_BYTES = 16
_EPOCH_S = 627_264_000
_DAY_S = 86_400
_SLOW_CODES = (157, 161, 162, 164, 167)
# Code: the rate, and into how many parts a second is cut for the start time.
_FAST_CODES = {171: (400, 8), 174: (500, 2), 175: (800, 16), 176: (1000, 4), 179: (2000, 8), 181: (4000, 16)}
_FAST_CODES |= {182: (625, 5), 191: (1250, 5), 193: (2500, 10), 194: (5000, 20)}


def decode_block(block: bytes, padded: bool = False) -> Frame | None:
    """None for a status block or a slow channel. Blocks in files are `padded`. Raises BadFrameError."""
    if len(block) < HEADER_BYTES:
        raise BadFrameError
    stream, stamp, code, packing, records = struct.unpack_from(">4xIIxBBB", block)
    rate, parts = _FAST_CODES.get(code, (code, 1))
    if code in _SLOW_CODES or rate < MIN_RATE_HZ:
        return None
    per_record = packing & 7
    body = block[20:]
    count = records * per_record
    width = 4 // max(per_record, 1)
    if not padded and per_record == 1 and len(block) - 24 == 3 * count:
        width = 3  # only on a serial line
    size = width * count
    if per_record not in (1, 2, 4) or not count or len(body) < size + 4 or (not padded and len(body) != size + 4):
        raise BadFrameError
    (first,) = struct.unpack_from(">i", block, 16)
    (last,) = struct.unpack_from(">i", body, size)
    if width == 3:
        steps = np.frombuffer(body, np.uint8, size).reshape(-1, 3).astype(np.int64) @ [65536, 256, 1]
        samples = (first + np.cumsum(steps) + 2**23) % 2**24 - 2**23
    else:
        samples = first + np.cumsum(np.frombuffer(body, f">i{width}", count), dtype=np.int64)
    samples = samples.astype(np.int32)
    second = stamp & 0x1FFFF
    fraction = (packing >> 4) + 2 * (packing & 8) if parts > 1 else 0
    if samples[-1] != last or second > _DAY_S + 1 or fraction >= parts:
        raise BadFrameError
    name = np.base_repr(stream & 0x7FFFFFFF, 36).rjust(3, "0")
    start_ns = (_EPOCH_S + (stamp >> 17) * _DAY_S + second) * NS + fraction * NS // parts
    return Frame(Channel("", name[:-2], name[-1], name[-2]), start_ns, float(rate), samples)


def rate_code(frame: Frame) -> tuple[int, int]:
    """The frame's rate code, and the starts that a second allows. Raises RecordError."""
    fast = {rate: (code, parts) for code, (rate, parts) in _FAST_CODES.items()}
    rate = round(frame.rate_hz)
    is_literal_rate = rate <= 250 and rate not in _FAST_CODES and rate not in _SLOW_CODES
    if rate != frame.rate_hz or not (is_literal_rate or rate in fast) or frame.samples.dtype.kind != "i":
        raise RecordError(
            f"channel {frame.channel}: GCF carries whole counts at certain rates, not this one's at {frame.rate_hz:g}"
            " Hz; use miniseed"
        )
    return fast.get(rate, (rate, 1))


def encode_block(frame: Frame) -> bytes:
    """The serial form of up to 250 samples that start at a time GCF can express. Raises RecordError."""
    name = f"{frame.channel.station}{frame.channel.code[-1:]}0".upper()
    if not re.fullmatch(r"[1-9A-Z][0-9A-Z]{2,5}", name) or int(name, 36) >= 2**31:
        raise RecordError(
            f"channel {frame.channel}: GCF names a station by up to four letters and digits; use miniseed"
        )
    code, parts = rate_code(frame)
    seconds, fraction = divmod(round(frame.start_ns / (NS // parts)), parts)
    day, second = divmod(seconds - _EPOCH_S, _DAY_S)
    if not 0 <= day < 2**15:
        raise RecordError(f"channel {frame.channel}: GCF dates run from 1989 to 2079; use miniseed")
    samples = frame.samples.astype(np.int64)
    steps = np.diff(samples, prepend=samples[0])
    per_record = next(
        n for n in (4, 2, 1) if n == 1 or (len(steps) % n == 0 and np.abs(steps).max() < 2 ** (32 // n - 1))
    )
    body = steps.astype(f">i{4 // per_record}").tobytes()
    if per_record == 1 and np.abs(samples).max() < 2**23:
        body = np.frombuffer(body, np.uint8).reshape(-1, 4)[:, 1:].tobytes()
    packing = (fraction & 15) << 4 | (fraction & 16) >> 1 | per_record
    header = struct.pack(
        ">IIIxBBBi",
        int("SIM", 36),
        int(name, 36),
        day << 17 | second,
        code,
        packing,
        len(steps) // per_record,
        samples[0],
    )
    return header + body + struct.pack(">i", samples[-1])
