"""SEG-2 files (Pullan 1990), one record each."""

import re
import struct
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from firmware_bridge.errors import RecordError
from firmware_bridge.files import stamps
from firmware_bridge.files.base import Contents, Position, Reading, UnreadableError, open_unpacked
from firmware_bridge.files.numbered import Stamp, Trace, native, numbered_contents
from firmware_bridge.frames import NS

Keys = dict[str, str]
_BLOCK_BYTES = 32
_TRACE_MARK = 0x4422
_UNITS_M = {"FEET": 0.3048, "INCHES": 0.0254, "CENTIMETERS": 0.01}
_KINDS = {1: "i2", 2: "i4", 4: "f4", 5: "f8"}
_SEG_D = 3  # four samples in ten bytes
_NOT_SEISMIC = ("UPHOLE", "TEST_DATA", "RADAR_DATA")  # of TRACE_TYPE
_FRACTIONS_NS = {"ACQUISITION_TIME_MICROSECONDS": 1e3, "ACQUISITION_TIME_MILLISECONDS": 1e6}
_FRACTION = "ACQUISITION_SECOND_FRACTION"


def recognises(head: bytes) -> bool:
    """By its magic number, in either byte order."""
    return head[:2] in (b"\x55\x3a", b"\x3a\x55")


def _keys(data: bytes, order: str, at: int, end: int) -> Keys:
    """A block's strings, each of which begins with its own length."""
    keys = {}
    while at + 2 <= end and (length := struct.unpack_from(order + "H", data, at)[0]) >= 2:
        text = data[at + 2 : at + length].decode("latin-1").replace(chr(data[9]), "\0").partition("\0")[0]
        if words := text.split(maxsplit=1):
            keys[words[0].upper()] = "".join(words[1:]).strip()
        at += length
    return keys


def _seg_d(order: str, data: bytes) -> np.ndarray:
    """Four exponents of four bits, and then four mantissas in one's complement."""
    groups = np.frombuffer(data, order + "i2").reshape(-1, 5).astype(np.int32)
    exponents = groups[:, :1] >> 4 * np.arange(4) & 15
    mantissas = groups[:, 1:]
    return ((mantissas + (mantissas < 0)) << exponents).astype(np.int32).reshape(-1)


def _number(keys: Keys, name: str, default: float = 0.0) -> float:
    """Raises ValueError, which names the key."""
    try:
        value = float(keys[name].split()[0].replace(",", ".")) if keys.get(name) else default
    except ValueError:
        value = np.nan
    if not np.isfinite(value):
        raise ValueError(f"{name} {keys[name][:40]!r} is no number")
    return value


def _fraction_ns(keys: Keys, suffix: str) -> int | None:
    """Of the second, where a maker's own key gives it."""
    if digits := re.fullmatch(r"(?:0?[.,])?(\d+)", keys.get(_FRACTION + suffix, "")):
        return int(digits[1].ljust(9, "0")[:9])
    given = (round(_number(keys, name + suffix) * ns) for name, ns in _FRACTIONS_NS.items() if name + suffix in keys)
    return next(given, None)


def _stamp(keys: Keys, path: Path, reading: Reading) -> Stamp | None:
    """Where there are keys in UTC, the standard ones are local time."""
    suffix = "_UTC" * ("ACQUISITION_DATE_UTC" in keys and "ACQUISITION_TIME_UTC" in keys)
    date = keys.get("ACQUISITION_DATE" + suffix, "")
    time = keys.get("ACQUISITION_TIME" + suffix, "")
    if reading.dates == "ignore" or not re.search("[1-9]", date):
        return None
    try:
        time_ns, fractional, zone = stamps.read_time(time)
        time_ns += stamps.midnight_ns(stamps.read_date(date, reading.dates))
    except stamps.AmbiguousDateError:
        fix = reading.how_to_set("dates", '"day first" or "month first"')
        raise RecordError(f"{path}: its date {date!r} could be day or month first; {fix}") from None
    except (ValueError, OverflowError):
        fix = reading.how_to_set("dates", '"ignore"')
        raise RecordError(
            f"{path}: its date {date[:40]!r} and time {time[:40]!r} cannot be read; write them as 14/MAR/2026 and"
            f" 23:59:28.5, or {fix}"
        ) from None
    fraction_ns = None if fractional else _fraction_ns(keys, suffix)
    zone = "UTC" if suffix else zone or keys.get("TIME_ZONE", "")
    time_ns = time_ns + (fraction_ns or 0)
    ahead_ns = stamps.read_zone(zone)
    if zone.upper() == "GPS":
        time_ns = stamps.utc_of_gps(time_ns)
        ahead_ns = 0
    return Stamp(time_ns - (ahead_ns or 0), not fractional and fraction_ns is None, zone if ahead_ns is None else "UTC")


def _scale(keys: Keys) -> float:
    """Millivolts of one shot for each count. The descaling factor has the gain in it."""
    gain = _number(keys, "DESCALING_FACTOR") or 10 ** (-_number(keys, "FIXED_GAIN") / 20)
    return gain / (_number(keys, "STACK") or 1) * (-1 if keys.get("POLARITY") == "-1" else 1)


def _position(keys: Keys) -> Position | None:
    """One number is a distance along a line; three are east, north and height."""
    numbers = re.findall(r"[+-]?\d*\.?\d+(?:[eE][+-]?\d+)?", keys.get("RECEIVER_LOCATION", ""))
    east, north, height = [*(float(n) * _UNITS_M.get(keys.get("UNITS", ""), 1.0) for n in numbers), 0.0, 0.0, 0.0][:3]
    return (east, north, -height) if numbers else None


def _traces(data: bytes, path: Path, reading: Reading) -> Iterator[Trace]:
    """Raises ValueError or struct.error if it is damaged."""
    order = "<" if data[0] == 0x55 else ">"
    pointer_bytes, count = struct.unpack_from(order + "2H", data, 4)
    pointers = struct.unpack_from(f"{order}{count}I", data, _BLOCK_BYTES)
    shared = _keys(data, order, _BLOCK_BYTES + pointer_bytes, min(pointers, default=0))
    for number, at in enumerate(pointers, start=1):
        mark, header_bytes, _, samples, kind = struct.unpack_from(order + "2H2IB", data, at)
        if mark != _TRACE_MARK or kind not in (*_KINDS, _SEG_D):
            raise ValueError(f"trace {number} has no valid header")
        size = -(-samples // 4) * 10 if kind == _SEG_D else samples * int(_KINDS[kind][1])
        if at + header_bytes + size > len(data):
            raise ValueError(f"it is cut short in trace {number}")
        keys = shared | _keys(data, order, at + _BLOCK_BYTES, at + header_bytes)
        if keys.get("TRACE_TYPE", "").upper() in _NOT_SEISMIC:
            continue
        interval_s = _number(keys, "SAMPLE_INTERVAL")
        skew_s = _number(keys, "SKEW")
        yield Trace(
            record=None,
            stamp=_stamp(keys, path, reading),
            delay_ns=round((_number(keys, "DELAY") + skew_s * (abs(skew_s) > interval_s / 2)) * NS),
            rate_hz=1 / interval_s if interval_s else 0.0,
            count=samples,
            place=(at + header_bytes, size),
            decode=partial(_seg_d, order) if kind == _SEG_D else partial(native, order + _KINDS[kind]),
            scale=_scale(keys),
            component=keys.get("REGISTRATION_DIRECTION"),
            position_m=_position(keys),
        )


def read(path: Path, reading: Reading) -> list[Contents]:
    """Raises RecordError."""
    with open_unpacked(path) as file:
        data = file.read()
    try:
        return numbered_contents(path, _traces(data, path, reading), reading)
    except (ValueError, OverflowError, struct.error) as error:
        why = error if isinstance(error, ValueError) else "its headers are cut short, or out of range"
        raise UnreadableError(f"{path}: damaged SEG-2: {why}; copy the file again") from error
