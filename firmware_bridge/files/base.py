"""What the reader of a file format gives, and what all readers share."""

import gzip
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from itertools import takewhile
from pathlib import Path
from typing import IO, Literal

import numpy as np

from firmware_bridge.errors import RecordError
from firmware_bridge.frames import FILLER, Channel, Frame, above_rate_limit

Position = tuple[float, float, float]  # east, north and depth in metres
Dates = Literal["day first", "month first", "ignore"]
ALL_TIME = (-(2**63), 2**63 - 1)  # a span in nanoseconds that holds every frame
_GZIP_MAGIC = b"\x1f\x8b\x08"


class UnreadableError(RecordError):
    """A file that is damaged, or only looked like a recording. In a folder it is left out."""


class NoWaveformsError(UnreadableError):
    """An intact file that holds only logs, or channels of a station's health."""


class RateTooHighError(UnreadableError):
    """A file whose sampling rate is above the limit."""

    def __init__(self, path: Path, rate_hz: float) -> None:
        super().__init__(f"{path}: it is {above_rate_limit(rate_hz)}; decimate it, or correct its sample interval")


@dataclass(frozen=True)
class Reading:
    """What the user has said of the things that files leave open."""

    receivers: int | None = None  # of the site, which helps to sort traces that have no names
    utc_offset_h: float | None = None  # of times that a header does not say are UTC
    dates: Dates | None = None
    count_value: float | None = None  # the scale factor of the counts that the site's sensitivity is for
    by_flags: bool = False  # whether it is said on the command line, and not in a site file

    def how_to_set(self, key: str, value: str) -> str:
        """For a message: the flag or the line of the site file that gives one of these keys a value."""
        if not self.by_flags:
            return f"set {key} = {value} under [recording] in the site file"
        flag = key.removesuffix("_h").replace("_", "-")
        return f"give --{flag} {value}"


@dataclass(frozen=True)
class Contents:
    """A file, or one record of it, as seen from its headers. It holds no samples until `frames` is called."""

    path: Path
    rates_hz: dict[Channel, float]
    start_ns: int
    end_ns: int
    frames: Callable[[], Iterator[Frame]]  # a generator function, which may be called often; in order of their start
    warnings: tuple[str, ...] = ()
    positions_m: dict[str, Position] = field(default_factory=dict)  # by station, where the headers give them
    dated: bool = True
    whole_seconds: bool = False  # whether its header has no room for a fraction of a second
    scales: dict[Channel, float] = field(default_factory=dict)  # what a count is worth, where the format says
    within: Callable[[tuple[int, int]], Iterator[Frame]] | None = None  # those of a span, if the rest can be skipped

    def overlapping(self, start_ns: int, end_ns: int) -> Iterator[Frame]:
        """The frames that overlap a time window. A format with no `within` is read from its start."""
        if self.within:
            return self.within((start_ns, end_ns))
        begun = takewhile(lambda frame: frame.start_ns < end_ns, self.frames())
        return (frame for frame in begun if frame.end_ns > start_ns)

    def changed(self, change: Callable[[Frame], Frame | None]) -> "Contents":
        """The same contents with a function applied to every frame. A frame for which it gives None is left out."""

        def frames() -> Iterator[Frame]:
            return filter(None, map(change, self.frames()))

        def within(span_ns: tuple[int, int]) -> Iterator[Frame]:
            return filter(None, map(change, self.overlapping(*span_ns)))

        return replace(self, frames=frames, within=within)

    def later(self, shift_ns: int) -> "Contents":
        """The same samples at another time."""
        moved = self.changed(lambda frame: replace(frame, start_ns=frame.start_ns + shift_ns))
        return replace(moved, start_ns=self.start_ns + shift_ns, end_ns=self.end_ns + shift_ns, within=None)


def scaled(frame: Frame, factor: float) -> Frame:
    """The frame with its samples multiplied. A converter's fill values become NaN, and so stay a gap."""
    if factor == 1:
        return frame
    samples = factor * frame.samples.astype(float)
    samples[frame.samples == FILLER] = np.nan
    return replace(frame, samples=samples)


def contents_of(frames: Callable[[], Iterator[Frame]], path: Path) -> Contents:
    """A file's channels and span, found by reading all its frames once. The format must check their rates.

    Args:
        frames: gives the file's frames, from the beginning at each call.
        path: the file.

    Raises:
        NoWaveformsError: if there are no frames.
    """
    rates_hz = {}
    end_ns, start_ns = ALL_TIME
    for frame in frames():
        rates_hz[frame.channel] = frame.rate_hz
        start_ns = min(start_ns, frame.start_ns)
        end_ns = max(end_ns, frame.end_ns)
    if not rates_hz:
        raise NoWaveformsError(f"{path}: it holds no waveforms at 20 Hz to 100 kHz")
    return Contents(path, rates_hz, start_ns, end_ns, frames)


def is_gzipped(path: Path) -> bool:
    """Whether a file is gzipped, by its content and whatever its name."""
    with path.open("rb") as file:
        return file.read(len(_GZIP_MAGIC)) == _GZIP_MAGIC


def open_unpacked(path: Path) -> IO[bytes]:
    """The file's bytes, unpacked if it is gzipped."""
    return gzip.open(path) if is_gzipped(path) else path.open("rb")  # type: ignore[return-value]
