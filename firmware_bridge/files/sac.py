"""SAC files, one channel each."""

import struct
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from firmware_bridge.errors import RecordError, need_extra
from firmware_bridge.files.base import Contents, RateTooHighError, Reading, UnreadableError, contents_of, open_plain
from firmware_bridge.frames import MAX_RATE_HZ, MIN_RATE_HZ, Channel, Frame

_VERSION_AT, _HEADER_BYTES = 304, 632


def recognises(head: bytes) -> bool:
    """By the header's version, and its flag for even spacing."""
    return len(head) >= _HEADER_BYTES and any(
        struct.unpack_from(order + "i", head, _VERSION_AT)[0] in (6, 7)
        and struct.unpack_from(order + "i", head, 420) == (1,)
        for order in "<>"
    )


def _frames(path: Path) -> Iterator[Frame]:
    need_extra("formats", "obspy", purpose=f"{path}: reading SAC")
    import obspy

    warnings.filterwarnings("ignore", module="obspy")  # they concern headers that are read here
    with open_plain(path) as file:
        try:
            (trace,) = obspy.read(file, format="SAC", round_sampling_interval=False)
        except Exception as error:  # ObsPy's errors share no base class
            raise UnreadableError(f"{path}: damaged SAC: its header does not fit its samples; copy it again") from error
    stats = trace.stats
    if not (stats.station and stats.channel):
        raise RecordError(f"{path}: its header names no station or no component; set KSTNM and KCMPNM")
    rate_hz = float(f"{1 / float(stats.sac.delta):.6g}")  # the header holds the interval in single precision
    if rate_hz > MAX_RATE_HZ:
        raise RateTooHighError(path, rate_hz)
    if rate_hz >= MIN_RATE_HZ and len(trace.data):
        yield Frame(
            Channel(stats.network, stats.station, stats.location, stats.channel),
            stats.starttime.ns,
            rate_hz,
            trace.data,
        )


def read(path: Path, _reading: Reading) -> list[Contents]:
    """Raises RecordError."""
    return [contents_of(partial(_frames, path), path)]
