"""What a file format offers."""

import gzip
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO

from firmware_bridge.errors import RecordError, need_extra
from firmware_bridge.frames import Channel, Frame

Position = tuple[float, float, float]  # east, north and depth in metres


@dataclass(frozen=True)
class Contents:
    """A file as seen from its headers. It holds no samples until `frames` is called."""

    rates_hz: dict[Channel, float]
    start_ns: int
    end_ns: int
    frames: Callable[[], Iterator[Frame]]  # in order of their start
    warnings: tuple[str, ...] = ()
    positions_m: dict[str, Position] = field(default_factory=dict)  # by station, where the headers give them
    dated: bool = True
    within: Callable[[tuple[int, int]], Iterator[Frame]] | None = None  # those of a span, if the rest can be skipped


def contents_of(frames: Callable[[], Iterator[Frame]], path: Path) -> Contents:
    """By reading it all once. Raises RecordError if there is nothing."""
    rates, first, last = {}, 2**63, -(2**63)
    for frame in frames():
        rates[frame.channel] = frame.rate_hz
        first, last = min(first, frame.start_ns), max(last, frame.end_ns)
    if not rates:
        raise RecordError(f"{path}: it holds no waveforms at 20 Hz to 100 kHz")
    return Contents(rates, first, last, frames)


def open_plain(path: Path) -> IO[bytes]:
    """The file's bytes, unpacked if it is gzipped."""
    with path.open("rb") as file:
        packed = file.read(3) == b"\x1f\x8b\x08"
    return gzip.open(path) if packed else path.open("rb")  # type: ignore[return-value]


@contextmanager
def through_obspy(path: Path, kind: str) -> Iterator[IO[bytes]]:
    """An open file for one of ObsPy's readers, whose many errors become RecordError."""
    need_extra("formats", "obspy", purpose=f"{path}: reading {kind}")
    warnings.filterwarnings("ignore", module="obspy")  # they concern headers that are read here
    try:
        with open_plain(path) as file:
            yield file
    except RecordError:
        raise
    except Exception as error:
        raise RecordError(
            f"{path}: damaged or unusual {kind} ({' '.join(str(error).split())[:200]}); convert it to miniSEED"
        ) from error
