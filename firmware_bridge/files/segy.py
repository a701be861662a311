"""SEG-Y files, through revision 2. Bytes are numbered from 1, as in the standard (SEG 2017)."""

import os
import struct
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import IO, Any

import numpy as np

from firmware_bridge.errors import RecordError
from firmware_bridge.files import stamps
from firmware_bridge.files.base import Contents, Position, Reading, UnreadableError, open_unpacked
from firmware_bridge.files.numbered import Stamp, Trace, native, numbered_contents
from firmware_bridge.frames import NS

_LABEL_BYTES = 128
_TEXT_BYTES = 3200
_HEADERS_BYTES = 3600
_TRACE_BYTES = 240
_KINDS = {2: "i4", 3: "i2", 5: "f4", 6: "f8", 8: "i1", 9: "i8", 10: "u4", 11: "u2", 12: "u8", 16: "u1"}
_KINDS |= {1: "b4", 4: "g4", 7: "i3", 15: "u3"}  # which numpy lacks: IBM floats, fixed point with gain, three bytes
_COMPONENTS = {12: "Z", 13: "2", 14: "1"}  # vertical, cross-line, in-line
_AUXILIARY = range(4, 11)  # time break, uphole, sweep and the like
_BASES = {1: "local time", 2: "UTC", 3: "a time that they call other", 4: "UTC", 5: "UTC"}
_GPS = 5
# Beyond these, a maker has used the bytes for something else.
_MOST_BITS = 64
_MOST_DECIBELS = 200
_MOST_EXPONENT = 30
_FOOT_M = 0.3048


@dataclass(frozen=True)
class _Header:
    """Of the file or of a trace."""

    data: bytes
    order: str

    def at(self, byte: int, kind: str = "h") -> Any:
        return struct.unpack_from(self.order + kind, self.data, byte - 1)[0]

    def scaled(self, byte: int, kind: str, scalar_byte: int) -> float:
        """A negative scalar divides."""
        value = self.at(byte, kind)
        scalar = self.at(scalar_byte)
        return float(value / -scalar if scalar < 0 else value * (scalar or 1))

    @property
    def revision(self) -> int:
        """Of a file header. Revision 1 wrote it as two bytes in the file's order; before that they were anyone's."""
        major = self.data[3500] or (self.data[3501] if self.order == "<" else 0)
        return major if major <= 2 else 0


def _file_header(head: bytes) -> tuple[_Header, int] | None:
    """And the bytes of a tape label ahead of it. It is told by a known sample format and system of units."""
    label = _LABEL_BYTES * (head[4:6] in (b"SY", "SY".encode("cp037")) and head[7:8] in (b".", ".".encode("cp037")))
    headers = (_Header(head[label:], order) for order in "><" if len(head) > label + _HEADERS_BYTES)
    return next(((one, label) for one in headers if one.at(3225) in _KINDS and one.at(3255) in (0, 1, 2)), None)


def recognises(head: bytes) -> bool:
    """SEG-Y has no magic number."""
    return _file_header(head) is not None


def _decode(kind: str, order: str, data: bytes) -> np.ndarray:
    if kind == "b4":  # a sign, a power of sixteen in excess of 64, and a fraction of 24 bits
        words = np.frombuffer(data, order + "u4").astype(np.int64)
        size = np.ldexp((words & 0xFFFFFF).astype(float), (4 * ((words >> 24 & 0x7F) - 64) - 24).astype(np.int32))
        return (np.minimum(size, np.finfo(np.float32).max) * (1 - 2 * (words >> 31))).astype(np.float32)
    if kind == "g4":  # an empty byte, a power of two that divides, and a sign with a magnitude of 15 bits
        words = np.frombuffer(data, order + "u4").astype(np.int64)
        return np.ldexp((words & 0x7FFF) * (1.0 - 2 * (words >> 15 & 1)), -(words >> 16 & 0xFF).astype(np.int32))
    if kind[1] == "3":
        values = np.frombuffer(data, np.uint8).reshape(-1, 3) @ [65536, 256, 1][:: 1 if order == ">" else -1]
        return (values - 2**24 * ((values >= 2**23) & (kind == "i3"))).astype(np.int32)
    return native(order + kind, data)


def _first_trace(file: IO[bytes], whole: _Header, label: int) -> int:
    """Its place, after any extended textual headers."""
    if whole.revision >= 2 and whole.at(3521, "Q"):
        return int(label + whole.at(3521, "Q"))
    first = label + _HEADERS_BYTES
    texts = whole.at(3505) if whole.revision else 0
    if texts >= 0:
        return int(first + texts * _TEXT_BYTES)
    file.seek(first)
    while text := file.read(_TEXT_BYTES):  # as many as it takes
        if any("((seg:endtext))" in text.decode(code).lower().replace(" ", "") for code in ("latin-1", "cp037")):
            return file.tell()
    raise ValueError("its extended textual headers have no end")


def _stamp(whole: _Header, header: _Header, more: _Header | None, path: Path, reading: Reading) -> Stamp | None:
    year, day, hour, minute, second = (header.at(byte) for byte in range(157, 167, 2))
    if reading.dates == "ignore" or year <= 0:
        return None
    try:
        if not (0 <= hour <= 24 and 0 <= minute < 60 and 0 <= second <= 60):
            raise ValueError
        date = stamps.day_of_year(stamps.full_year(year), day if day or hour or minute or second else 1)
    except ValueError:
        fix = reading.how_to_set("dates", '"ignore"')
        raise RecordError(
            f"{path}: a trace's time is not in the calendar (year {year}, day {day}, {hour}:{minute}:{second}); correct"
            f" bytes 157 to 166 of the trace headers, or {fix}"
        ) from None
    time_ns = stamps.midnight_ns(date) + (3600 * hour + 60 * minute + second) * NS + (more.at(141, "i") if more else 0)
    code = header.at(167) or (whole.at(3511) if whole.revision >= 2 else 0)
    return Stamp(stamps.utc_of_gps(time_ns) if code == _GPS else time_ns, more is None, _BASES.get(code, ""))


def _scale(whole: _Header, header: _Header) -> float:
    """From the trace weighting factor, the instrument's gain and, from revision 1 on, the transduction constant."""
    bits = header.at(169)
    decibels = header.at(121)
    mantissa = header.at(205, "i")
    exponent = header.at(209)
    scale = 2.0**-bits if abs(bits) <= _MOST_BITS else 1.0
    scale *= 10 ** (-decibels / 20) if abs(decibels) <= _MOST_DECIBELS else 1.0
    return float(
        scale * (mantissa * 10.0**exponent if whole.revision and mantissa and abs(exponent) <= _MOST_EXPONENT else 1)
    )


def _position(whole: _Header, header: _Header) -> Position | None:
    place = header.scaled(81, "i", 71), header.scaled(85, "i", 71), -header.scaled(41, "i", 69)
    east, north, depth = (length * (_FOOT_M if whole.at(3255) == 2 else 1.0) for length in place)
    # Units above 1 are angles, which the site's tables must give instead.
    return (east, north, depth) if any(place) and header.at(89) <= 1 else None


def _extension(file: IO[bytes], whole: _Header) -> _Header | None:
    """The standard's first extension of a trace header, if there is one. The file is left after them all."""
    most = whole.at(3507, "i" if whole.data[3501] == 0 else "h") if whole.revision >= 2 else 0
    if most <= 0:
        return None
    more = _Header(file.read(_TRACE_BYTES), whole.order)
    standard = more.data[232:] in (b"SEG00001", "SEG00001".encode("cp037"), bytes(8))
    file.seek(((standard and more.at(157, "H")) or most) * _TRACE_BYTES - _TRACE_BYTES, os.SEEK_CUR)
    return more if standard else None


def _sampling(whole: _Header, header: _Header, more: _Header | None) -> tuple[int, float]:
    """A trace's samples, and the microseconds between them. The longer fields of revision 2 overrule the shorter."""
    count = header.at(115, "H") or whole.at(3221, "H")
    interval_us = header.at(117, "H") or whole.at(3217, "H")
    if whole.revision >= 2:
        if whole.at(3503) == 1 or not header.at(115, "H") or whole.at(3269, "I") > 0xFFFF:
            count = whole.at(3269, "I") or count
        interval_us = whole.at(3273, "d") or interval_us
    return (more.at(137, "I") or count, more.at(145, "d") or interval_us) if more else (count, interval_us)


def _traces(file: IO[bytes], path: Path, reading: Reading, notes: list[str]) -> Iterator[Trace]:
    """Raises ValueError or struct.error if it is damaged."""
    found = _file_header(file.read(2 * _HEADERS_BYTES))
    assert found
    (whole, label) = found
    end = file.seek(0, os.SEEK_END)
    kind = _KINDS[whole.at(3225)]
    at = _first_trace(file, whole, label)
    left = -1
    decode = partial(_decode, kind, whole.order)
    if whole.revision >= 2:
        end = end - max(whole.at(3529, "i"), 0) * _TEXT_BYTES
        left = whole.at(3513, "Q") or -1
    while left and at + _TRACE_BYTES <= end:
        file.seek(at)
        header = _Header(file.read(_TRACE_BYTES), whole.order)
        more = _extension(file, whole)
        count, interval_us = _sampling(whole, header, more)
        place = file.tell(), count * int(kind[1])
        if sum(place) > end:
            break
        at = sum(place)
        left = left - 1
        if header.at(29) not in _AUXILIARY:
            stamp = _stamp(whole, header, more, path, reading)
            yield Trace(
                record=(header.at(9, "i"), stamp and stamp.time_ns),
                stamp=stamp,
                delay_ns=round(1e6 * (header.scaled(109, "h", 215) if whole.revision else header.at(109))),
                rate_hz=1e6 / interval_us if interval_us > 0 else 0.0,
                count=count,
                place=place,
                decode=decode,
                scale=_scale(whole, header),
                component=_COMPONENTS.get(header.at(29)),
                position_m=_position(whole, header),
            )
    if left and at < end:
        notes.append(f"{path}: its last {end - at} bytes are no whole trace; is the file cut short?")


def _of_whole_records(traces: Iterator[Trace], notes: list[str]) -> Iterator[Trace]:
    """The traces, without a last record that is cut short. Reading them to their end fills `notes`.

    Raises:
        UnreadableError: if the file is cut short in its only record.
    """
    first_size = 0
    held: list[Trace] = []
    for _, record in groupby(traces, lambda trace: trace.record):
        first_size = first_size or len(held)
        yield from held
        held = list(record)
    if notes and not first_size:
        raise UnreadableError(notes[0])
    if not notes or len(held) >= first_size:
        yield from held


def read(path: Path, reading: Reading) -> list[Contents]:
    """Raises RecordError."""
    notes: list[str] = []
    try:
        with open_unpacked(path) as file:
            traces = _of_whole_records(_traces(file, path, reading, notes), notes)
            first, *others = numbered_contents(path, traces, reading)
    except (ValueError, OverflowError, struct.error) as error:
        why = error if isinstance(error, ValueError) else "its headers are cut short, or out of range"
        raise UnreadableError(f"{path}: damaged SEG-Y: {why}; copy the file again") from error
    return [replace(first, warnings=(*first.warnings, *notes)), *others]
