"""SEG-Y files, a trace at a time."""

import struct
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from firmware_bridge.files.base import Contents, Position, through_obspy
from firmware_bridge.files.numbered import Trace, numbered_contents

_HEADERS_BYTES = 3600
_COMPONENTS = {12: "Z", 13: "2", 14: "1"}  # vertical, cross-line, in-line
_AUXILIARY = range(4, 11)  # time break, uphole, sweep and the like
_FOOT_M = 0.3048


def recognises(head: bytes) -> bool:
    """By a known sample format and system of units."""
    return len(head) > _HEADERS_BYTES and any(
        1 <= struct.unpack_from(order + "h", head, 3224)[0] <= 16
        and struct.unpack_from(order + "h", head, 3254)[0] in (0, 1, 2)
        for order in "<>"
    )


def _scaled(value: int, scalar: int) -> float:
    return value / -scalar if scalar < 0 else value * (scalar or 1)


def _position(header: Any, unit_m: float) -> Position | None:
    flat, height = (
        header.scalar_to_be_applied_to_all_coordinates,
        header.scalar_to_be_applied_to_all_elevations_and_depths,
    )
    east, north = _scaled(header.group_coordinate_x, flat), _scaled(header.group_coordinate_y, flat)
    depth = -_scaled(header.receiver_group_elevation, height)
    # Units above 1 are angles, which the site's tables must give instead.
    return (
        (east * unit_m, north * unit_m, depth * unit_m)
        if (east or north or depth) and header.coordinate_units <= 1
        else None
    )


def _traces(path: Path) -> Iterator[Trace]:
    with through_obspy(path, "SEG-Y") as file:
        from obspy.io.segy.segy import iread_segy

        for trace in iread_segy(file):
            header, whole = trace.stats.segy.trace_header, trace.stats.segy.binary_file_header
            if header.trace_identification_code in _AUXILIARY:
                continue
            interval_us = (header.sample_interval_in_ms_for_this_trace or whole.sample_interval_in_microseconds) % 65536
            # The time scalar came with revision 1; before it those bytes were anyone's.
            scalar = header.scalar_to_be_applied_to_times if whole.seg_y_format_revision_number else 1
            time_ns = trace.stats.starttime.ns if header.year_data_recorded > 0 else None
            yield Trace(
                record=(header.original_field_record_number, time_ns),
                time_ns=time_ns,
                delay_ns=round(_scaled(header.delay_recording_time, scalar) * 1e6),
                rate_hz=1e6 / interval_us if interval_us else 0.0,
                samples=trace.data,
                component=_COMPONENTS.get(header.trace_identification_code),
                position_m=_position(header, _FOOT_M if whole.measurement_system == 2 else 1.0),
            )


def read(path: Path, receivers: int | None = None) -> Contents:
    """Raises RecordError."""
    return numbered_contents(path, partial(_traces, path), receivers)
