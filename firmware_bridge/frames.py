"""A run of samples from one channel, and the way that times are written."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta, timezone
from typing import NamedTuple

import numpy as np

NS = 1_000_000_000
MAX_CHANNELS = 4096
MAX_RECEIVERS = 4096  # of one channel each; fewer if they have more
MIN_RATE_HZ = 20.0  # slower channels record a station's health
MAX_RATE_HZ = 100_000.0  # faster recordings are refused
FILLER = -(2**31)  # what some converters write in a gap; others write zeros
NUMBERED = "#"  # the network of channels whose file numbers them: station T001 is its first receiver
_ON_SAMPLE = 0.01  # samples by which a time may lie after one, and still be its time
EVEN_SPACING = 1e-3  # samples by which a time stamp may be off, and its frame still be joined to the one before
_PRESSURE_CODE = re.compile(r"[FGDCESHB]D[A-Z0-9]")  # a band of 10 Hz or more, instrument D, and any orientation
_EPOCH = datetime(1970, 1, 1, tzinfo=timezone.utc)


class Channel(NamedTuple):
    """A channel's name, in SEED's four parts."""

    network: str
    station: str
    location: str
    code: str

    def __str__(self) -> str:
        return ".".join(self)


@dataclass(frozen=True, slots=True)
class Frame:
    """Evenly spaced samples. `start_ns` counts from 1970 UTC, without leap seconds."""

    channel: Channel
    start_ns: int
    rate_hz: float
    samples: np.ndarray
    doubtful_time: bool = False  # the digitizer says so
    end_ns: int = field(init=False)  # the time of the sample that would follow the last

    def __post_init__(self) -> None:
        duration_ns = round(len(self.samples) * NS / self.rate_hz) if self.rate_hz else 0
        object.__setattr__(self, "end_ns", self.start_ns + duration_ns)

    def part(self, first: int, last: int | None = None) -> "Frame":
        """The frame of `samples[first:last]`."""
        start_ns = self.start_ns + round(first * NS / self.rate_hz)
        return Frame(self.channel, start_ns, self.rate_hz, self.samples[first:last], self.doubtful_time)

    def between(self, start_ns: int, end_ns: int) -> "Frame":
        """The samples from `start_ns` up to `end_ns`; perhaps none."""
        if start_ns <= self.start_ns and self.end_ns <= end_ns:
            return self
        return self.part(self.index(start_ns), self.index(end_ns))

    def index(self, time_ns: int) -> int:
        """Of the first sample from a time on; it may lie past the last."""
        return max(math.ceil((time_ns - self.start_ns) * self.rate_hz / NS - _ON_SAMPLE), 0)


def cut_frames(frames: Iterable[Frame], start_ns: int, end_ns: int) -> list[Frame]:
    """The parts of some frames that lie in a time window, leaving out the frames that have no sample there."""
    parts = (frame.between(start_ns, end_ns) for frame in frames)
    return [part for part in parts if len(part.samples)]


def join_frames(frames: Iterable[Frame]) -> list[Frame]:
    """The same samples of one channel, with each run of frames that follow one another exactly as one frame."""
    runs: list[tuple[Frame, list[np.ndarray]]] = []  # each one's first frame, and its samples
    count = 0  # of the samples in the last
    for frame in frames:
        if not (runs and continues(runs[-1][0], count, frame)):
            runs.append((frame, []))
            count = 0
        runs[-1][1].append(frame.samples)
        count += len(frame.samples)
    return [
        Frame(first.channel, first.start_ns, first.rate_hz, np.concatenate(parts), first.doubtful_time)
        for first, parts in runs
    ]


def continues(first: Frame, count: int, frame: Frame) -> bool:
    """Whether a frame comes so many samples after the start of another, and is of the same kind."""
    stamp_error = (frame.start_ns - first.start_ns) * first.rate_hz / NS - count
    is_alike = frame.rate_hz == first.rate_hz and frame.samples.dtype == first.samples.dtype
    return is_alike and abs(stamp_error) <= EVEN_SPACING and frame.doubtful_time == first.doubtful_time


def samples_between(frames: Sequence[Frame], start_ns: int, end_ns: int) -> list[np.ndarray]:
    """The samples of `Frame.between` for each of many frames that overlap a time window. It is quicker for many."""
    after_ns = np.array([frame.start_ns - start_ns for frame in frames], float)
    rates_hz = np.array([frame.rate_hz for frame in frames])
    positions = (np.array([[0], [end_ns - start_ns]]) - after_ns) * rates_hz / NS
    firsts, ends = np.maximum(np.ceil(positions - _ON_SAMPLE), 0).astype(np.int64).tolist()
    return [frame.samples[first:end] for frame, first, end in zip(frames, firsts, ends, strict=True)]


def is_pressure_code(code: str) -> bool:
    """Whether a channel code is SEED's for a hydrophone or another pressure sensor, such as HDH."""
    return _PRESSURE_CODE.fullmatch(code) is not None


def above_rate_limit(rate_hz: float) -> str:
    """For a message: that a sampling rate is too high."""
    return f"sampled at {rate_hz / 1e3:g} kHz, and the limit is {MAX_RATE_HZ / 1e3:g} kHz"


def natural_order(name: str) -> list[str]:
    """A sort key that puts L2 before L10."""
    return [part.zfill(12) if part.isdigit() else part for part in re.split(r"(\d+)", name)]


def to_datetime(time_ns: int) -> datetime:
    """In UTC, to the nearest microsecond."""
    return _EPOCH + timedelta(microseconds=(time_ns + 500) // 1000)


def to_ns(time: datetime) -> int:
    """A time with no zone is taken as UTC."""
    return (time.replace(tzinfo=time.tzinfo or timezone.utc) - _EPOCH) // timedelta(microseconds=1) * 1000


def iso(time_ns: int) -> str:
    """As 2026-03-14T23:59:26.067500Z."""
    return to_datetime(time_ns).isoformat(timespec="microseconds").replace("+00:00", "Z")


def from_iso(text: str) -> int:
    """The inverse of `iso`."""
    return to_ns(datetime.fromisoformat(text.removesuffix("Z")))
