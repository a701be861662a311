"""Many files as one recording, streamed in time order or read by time window."""

import heapq
import logging
from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from itertools import count, groupby
from pathlib import Path

import numpy as np

from firmware_bridge.errors import RecordError
from firmware_bridge.files.base import Contents, Reading
from firmware_bridge.files.gather import auxiliary_channels, gather, only
from firmware_bridge.frames import MAX_CHANNELS, NS, Channel, Frame, cut_frames, is_pressure_code, iso

log = logging.getLogger("fracbox")
_MOST_CLASHES = 3  # pairs of files that are named in a warning


def _is_clash(earlier: Frame, later: Frame) -> bool:
    """Whether two frames give different samples for the same time. One sample may be shared by rounding."""
    if later.start_ns >= earlier.end_ns:
        return False
    first = round((later.start_ns - earlier.start_ns) * earlier.rate_hz / NS)
    shared = min(len(earlier.samples) - first, len(later.samples))
    if shared <= 1:
        return False
    overlap = earlier.samples[first : first + shared]
    return not np.allclose(overlap, later.samples[:shared], atol=0, equal_nan=True)


class Recording:
    """The waveforms in some files and folders.

    Args:
        paths: the files and folders.
        reading: what the user has said of time zones, dates and units.

    Attributes:
        paths: the files that are used.
        rates_hz: the channels that it gives frames of, with their sampling rates.
        start_ns: the time of its first sample.
        end_ns: the end of its last.
        positions_m: by station, where the first file's headers give them.
        left_out: the files that are not used, by the reason.
        pressure_channels: those beside a station's seismic channels. It gives no frames of them.
        health_channels: likewise, those of any other instrument that is not seismic.
        clashes: the pairs of files that have been found to overlap with different samples, and from when.

    Raises:
        RecordError: if a file that is named cannot be read, or there are too many channels.
    """

    def __init__(self, paths: Sequence[Path], reading: Reading | None = None) -> None:
        files, self.left_out = gather(paths, reading or Reading())
        channels = {channel for contents in files for channel in contents.rates_hz}
        auxiliary = auxiliary_channels(channels)
        self.pressure_channels = {channel for channel in auxiliary if is_pressure_code(channel.code)}
        self.health_channels = auxiliary - self.pressure_channels
        self.clashes: dict[tuple[Path, Path], int] = {}

        self._use(only(files, channels - auxiliary))
        if len(self.rates_hz) > MAX_CHANNELS:
            raise RecordError(f"{paths[0]}: {len(self.rates_hz)} channels, and the limit is {MAX_CHANNELS}")
        warnings = [warning for contents in self._files for warning in contents.warnings]
        for warning in dict.fromkeys(warnings):
            log.warning("%s", warning)

    def _use(self, files: list[Contents]) -> None:
        self._files = files
        self.paths = {contents.path for contents in files}
        self.rates_hz: dict[Channel, float] = {}
        for contents in files:
            self.rates_hz |= contents.rates_hz
        self.start_ns = files[0].start_ns
        self.end_ns = max(contents.end_ns for contents in files)
        self.positions_m = files[0].positions_m

    @property
    def channels(self) -> tuple[Channel, ...]:
        """Those that it gives frames of, and the pressure channels beside them."""
        return (*self.rates_hz, *sorted(self.pressure_channels))

    def keep(self, channels: set[Channel]) -> None:
        """Leave out all other channels. At least one of these must be in the recording."""
        self._use(only(self._files, channels))

    def spans_ns(self) -> list[tuple[int, int]]:
        """Each file's start and end."""
        return [(contents.start_ns, contents.end_ns) for contents in self._files]

    def frames(self) -> Iterator[Frame]:
        """Every frame in order of its start."""
        furthest: dict[Channel, tuple[Frame, Path]] = {}  # each channel's frame that ends last, and its file
        for frame, path in self._merged():
            earlier, earlier_path = furthest.get(frame.channel, (None, path))
            if earlier and _is_clash(earlier, frame):
                self._note_clash(earlier_path, path, frame)
            if earlier is None or frame.end_ns > earlier.end_ns:
                furthest[frame.channel] = (frame, path)
            yield frame

    def batches(self, span_ns: int) -> Iterator[list[Frame]]:
        """The same frames, in lists of those that start within one span."""
        groups = groupby(self.frames(), lambda frame: frame.start_ns // span_ns)
        return (list(frames) for _, frames in groups)

    def between(self, start_ns: int, end_ns: int) -> "Recording":
        """The same recording, without the frames that lie wholly outside a time window."""
        part = copy(self)
        part._files = [
            replace(contents, frames=partial(contents.overlapping, start_ns, end_ns), within=None)
            for contents in self._files
            if contents.start_ns < end_ns and contents.end_ns > start_ns
        ]
        return part

    def window(self, start_ns: int, end_ns: int) -> list[Frame]:
        """The samples from one time up to another, as frames in order of their start. Other files stay unopened."""
        return cut_frames(self.between(start_ns, end_ns).frames(), start_ns, end_ns)

    def _merged(self) -> Iterator[tuple[Frame, Path]]:
        """Every frame with its file, in order of its start. A file is opened only when its time has come."""
        tie_breaker = count()
        heap: list[tuple[int, int, Frame | None, Iterator[Frame], Path]]
        heap = [(file.start_ns, next(tie_breaker), None, file.frames(), file.path) for file in self._files]
        while heap:
            _, _, frame, remaining, path = heapq.heappop(heap)
            if frame:
                yield frame, path
            if following := next(remaining, None):
                heapq.heappush(heap, (following.start_ns, next(tie_breaker), following, remaining, path))

    def _note_clash(self, first: Path, second: Path, frame: Frame) -> None:
        if (first, second) in self.clashes:
            return
        if len(self.clashes) < _MOST_CLASHES:
            log.warning(
                "%s overlaps %s with different samples, from %s on %s; the earlier are used, so check the times in"
                " their headers",
                first,
                "itself" if first == second else second,
                iso(frame.start_ns),
                frame.channel,
            )
        self.clashes[first, second] = frame.start_ns
