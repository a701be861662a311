"""SEG-2 files, one record each."""

from collections.abc import Iterator
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any

from firmware_bridge.files.base import Contents, Position, through_obspy
from firmware_bridge.files.numbered import Trace, numbered_contents
from firmware_bridge.frames import NS, to_ns

_UNITS_M = {"FEET": 0.3048, "INCHES": 0.0254, "CENTIMETERS": 0.01}


def recognises(head: bytes) -> bool:
    """By its magic number, in either byte order."""
    return head[:2] in (b"\x55\x3a", b"\x3a\x55")


def _time_ns(trace: Any) -> int | None:
    keys = trace.stats.seg2
    if "ACQUISITION_TIME_UTC" in keys and "ACQUISITION_DATE_UTC" in keys:  # the standard keys are then local time
        time = datetime.strptime(f"{keys.ACQUISITION_DATE_UTC} {keys.ACQUISITION_TIME_UTC}", "%d/%b/%Y %H:%M:%S")
        return to_ns(time) + 1000 * int(keys.get("ACQUISITION_TIME_MICROSECONDS_UTC", 0))
    if "ACQUISITION_DATE" not in keys or not trace.stats.starttime.ns:
        return None
    fraction = float("0." + str(keys.get("ACQUISITION_TIME", "")).partition(".")[2].strip() + "0")
    return int(
        trace.stats.starttime.ns // NS * NS
        + round(fraction * NS)
        + 1000 * int(keys.get("ACQUISITION_TIME_MICROSECONDS", 0))
    )


def _position(keys: Any) -> Position | None:
    """One number is a distance along a line; three are east, north and height."""
    values = [float(v) * _UNITS_M.get(keys.get("UNITS"), 1.0) for v in keys.get("RECEIVER_LOCATION", "").split()]
    east, north, height = [*values, 0.0, 0.0, 0.0][:3]
    return (east, north, -height) if values else None


def _traces(path: Path) -> Iterator[Trace]:
    with through_obspy(path, "SEG-2") as file:
        import obspy

        stream = obspy.read(file, format="SEG2")
        for trace in stream:
            keys, gain = trace.stats.seg2, trace.stats.calib / stream[0].stats.calib
            yield Trace(
                record=None,
                time_ns=_time_ns(trace),
                delay_ns=round(float(keys.get("DELAY", 0)) * NS),
                rate_hz=trace.stats.sampling_rate,
                samples=trace.data if gain == 1 else trace.data * gain,  # in the first trace's counts
                component=keys.get("REGISTRATION_DIRECTION"),
                position_m=_position(keys),
            )


def read(path: Path, receivers: int | None = None) -> Contents:
    """Raises RecordError."""
    return numbered_contents(path, partial(_traces, path), receivers)
