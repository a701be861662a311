"""SAC files, one channel each: a header, and then the samples in single precision."""

import struct
import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from firmware_bridge.errors import RecordError, need_extra
from firmware_bridge.files.base import (
    ALL_TIME,
    Contents,
    RateTooHighError,
    Reading,
    UnreadableError,
    contents_of,
    is_gzipped,
    open_unpacked,
)
from firmware_bridge.files.numbered import native
from firmware_bridge.frames import MAX_RATE_HZ, MIN_RATE_HZ, NS, Channel, Frame

_HEADER_BYTES = 632
_VERSION_AT = 304  # the byte of NVHDR
_EVEN_SPACING_AT = 420  # the byte of LEVEN
_VERSIONS = (6, 7)
_SAMPLE_BYTES = 4
_PIECE = 4096  # samples in a frame, so that thousands of long files need little memory


def _byte_order(head: bytes) -> str | None:
    """The order, < or >, in which a header has a known version and says that its samples are evenly spaced."""
    for order in "<>":
        (version,) = struct.unpack_from(order + "i", head, _VERSION_AT)
        (even_spacing,) = struct.unpack_from(order + "i", head, _EVEN_SPACING_AT)
        if version in _VERSIONS and even_spacing == 1:
            return order
    return None


def recognises(head: bytes) -> bool:
    """By the header's version, and its flag for even spacing."""
    return len(head) >= _HEADER_BYTES and _byte_order(head) is not None


def _frames(path: Path) -> Iterator[Frame]:
    """The whole file as one frame, unless it is empty or too slow to be a waveform."""
    need_extra("formats", "obspy", purpose=f"{path}: reading SAC")
    import obspy

    warnings.filterwarnings("ignore", module="obspy")  # they concern headers that are read here
    with open_unpacked(path) as file:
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
        channel = Channel(stats.network, stats.station, stats.location, stats.channel)
        yield Frame(channel, stats.starttime.ns, rate_hz, trace.data)


def _frames_within(contents: Contents, piece: int | None, span_ns: tuple[int, int] = ALL_TIME) -> Iterator[Frame]:
    """The samples of a span of time, read without the rest of the file, in frames of `piece` samples or else in one."""
    ((channel, rate_hz),) = contents.rates_hz.items()
    origin = Frame(channel, contents.start_ns, rate_hz, np.empty(0))
    length = round((contents.end_ns - contents.start_ns) * rate_hz / NS)
    end = min(origin.index(span_ns[1]), length)
    piece = piece or length
    for first in range(origin.index(span_ns[0]), end, piece):
        with open_unpacked(contents.path) as file:
            order = _byte_order(file.read(_HEADER_BYTES))
            file.seek(_HEADER_BYTES + first * _SAMPLE_BYTES)
            data = file.read(min(piece, end - first) * _SAMPLE_BYTES)
        yield replace(origin.part(first), samples=native(f"{order}f4", data))


def read(path: Path, _reading: Reading) -> list[Contents]:
    """The file's one record. Raises RecordError if it is damaged, or names no channel."""
    contents = contents_of(partial(_frames, path), path)
    piece = None if is_gzipped(path) else _PIECE  # gzip cannot seek, and would unpack its start for each piece
    frames = partial(_frames_within, contents, piece)
    return [replace(contents, frames=frames, within=frames)]
