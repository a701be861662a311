"""What a file format offers."""

import gzip
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import IO, Literal

import numpy as np

from firmware_bridge.errors import RecordError
from firmware_bridge.frames import FILLER, Channel, Frame, above_rate_limit

Position = tuple[float, float, float]  # east, north and depth in metres
Dates = Literal["day first", "month first", "ignore"]


class UnreadableError(RecordError):
    """A file that is damaged, or only looked like a recording. In a folder it is left out."""


class NoWaveformsError(UnreadableError):
    """A sound file that holds only logs, or channels of a station's health."""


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

    def mend(self, key: str, value: str) -> str:
        """How to say one of them."""
        if self.by_flags:
            return f"give --{key.removesuffix('_h').replace('_', '-')} {value}"
        return f"set {key} = {value} under [recording] in the site file"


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

    def changed(self, change: Callable[[Frame], Frame | None]) -> "Contents":
        """With every frame changed, or left out. Its span must stay."""
        within = self.within
        return replace(
            self,
            frames=lambda: filter(None, map(change, self.frames())),
            within=(lambda span_ns: filter(None, map(change, within(span_ns)))) if within else None,
        )

    def later(self, shift_ns: int) -> "Contents":
        """The same samples at another time."""
        moved = self.changed(lambda frame: replace(frame, start_ns=frame.start_ns + shift_ns))
        return replace(moved, start_ns=self.start_ns + shift_ns, end_ns=self.end_ns + shift_ns, within=None)


def scaled(frame: Frame, factor: float) -> Frame:
    """With its samples multiplied. What a converter has filled a gap with stays a gap."""
    if factor == 1:
        return frame
    return replace(frame, samples=np.where(frame.samples == FILLER, np.nan, factor * frame.samples.astype(float)))


def contents_of(frames: Callable[[], Iterator[Frame]], path: Path) -> Contents:
    """A file's channels and span, found by reading all its frames once. Raises NoWaveformsError if there are none.

    Each call of `frames` must begin anew. Rates are not checked here, so the format must check them.
    """
    rates, first, last = {}, 2**63, -(2**63)
    for frame in frames():
        rates[frame.channel] = frame.rate_hz
        first, last = min(first, frame.start_ns), max(last, frame.end_ns)
    if not rates:
        raise NoWaveformsError(f"{path}: it holds no waveforms at 20 Hz to 100 kHz")
    return Contents(path, rates, first, last, frames)


def is_gzipped(path: Path) -> bool:
    """By its content, whatever its name."""
    with path.open("rb") as file:
        return file.read(3) == b"\x1f\x8b\x08"


def open_plain(path: Path) -> IO[bytes]:
    """The file's bytes, unpacked if it is gzipped."""
    return gzip.open(path) if is_gzipped(path) else path.open("rb")  # type: ignore[return-value]
