"""Many files as one recording, streamed in time order."""

import heapq
import logging
from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import replace
from itertools import count, groupby, takewhile
from pathlib import Path

import numpy as np

from firmware_bridge.errors import RecordError
from firmware_bridge.files.base import Contents, Reading
from firmware_bridge.files.gather import auxiliary_channels, gather, only
from firmware_bridge.frames import MAX_CHANNELS, NS, Channel, Frame, is_pressure_code, iso

log = logging.getLogger("fracbox")
_MOST_CLASHES = 3  # that are named


def _clash(earlier: Frame, later: Frame) -> bool:
    """Whether they give different samples for the same time. One sample may be shared by rounding."""
    first = round((later.start_ns - earlier.start_ns) * earlier.rate_hz / NS)
    shared = min(len(earlier.samples) - first, len(later.samples))
    if shared <= 1:
        return False
    return not np.allclose(earlier.samples[first : first + shared], later.samples[:shared], atol=0, equal_nan=True)


class Recording:
    """Files and folders. Raises RecordError if one that is named cannot be read."""

    def __init__(self, paths: Sequence[Path], reading: Reading | None = None) -> None:
        files, self.left_out = gather(paths, reading or Reading())
        channels = list({channel: None for contents in files for channel in contents.rates_hz})
        auxiliary = auxiliary_channels(channels)
        self.pressure_channels = {channel for channel in auxiliary if is_pressure_code(channel.code)}
        self.health_channels = auxiliary - self.pressure_channels
        self.clashes: dict[tuple[Path, Path], int] = {}  # files that overlap with different samples, and from when
        self._hold(only(files, set(channels) - auxiliary))
        if len(self.rates_hz) > MAX_CHANNELS:
            raise RecordError(f"{paths[0]}: {len(self.rates_hz)} channels, and the limit is {MAX_CHANNELS}")
        for warning in dict.fromkeys(w for c in self._files for w in c.warnings):
            log.warning("%s", warning)

    def _hold(self, files: list[Contents]) -> None:
        self._files, self.paths = files, {contents.path for contents in files}
        self.rates_hz: dict[Channel, float] = {k: v for c in files for k, v in c.rates_hz.items()}
        self.start_ns, self.end_ns = files[0].start_ns, max(c.end_ns for c in files)
        self.positions_m = files[0].positions_m

    @property
    def channels(self) -> tuple[Channel, ...]:
        """Those that it gives frames of, and the pressure channels beside them."""
        return (*self.rates_hz, *sorted(self.pressure_channels))

    def keep(self, channels: set[Channel]) -> None:
        """Leave out all other channels. There must be one."""
        self._hold(only(self._files, channels))

    def frames(self) -> Iterator[Frame]:
        """Every frame in order of its start. A file is opened only when its time has come."""
        order, furthest = count(), dict[Channel, tuple[Frame, Path]]()
        heap: list[tuple[int, int, Frame | None, Iterator[Frame], Path]]
        heap = [(c.start_ns, next(order), None, c.frames(), c.path) for c in self._files]
        while heap:
            _, _, frame, rest, path = heapq.heappop(heap)
            if frame:
                earlier, its_path = furthest.get(frame.channel, (None, path))
                if earlier and frame.start_ns < earlier.end_ns and _clash(earlier, frame):
                    self._note_clash(its_path, path, frame)
                if earlier is None or frame.end_ns > earlier.end_ns:
                    furthest[frame.channel] = frame, path
                yield frame
            if following := next(rest, None):
                heapq.heappush(heap, (following.start_ns, next(order), following, rest, path))

    def _note_clash(self, first: Path, second: Path, frame: Frame) -> None:
        if (first, second) not in self.clashes and len(self.clashes) < _MOST_CLASHES:
            where = f"{first} overlaps {'itself' if first == second else second}"
            log.warning(
                "%s with different samples, from %s on %s; the earlier are used, so check the times in their headers",
                *(where, iso(frame.start_ns), frame.channel),
            )
        self.clashes.setdefault((first, second), frame.start_ns)

    def batches(self, span_ns: int) -> Iterator[list[Frame]]:
        """The same frames, in lists of those that start within one span."""
        return (list(frames) for _, frames in groupby(self.frames(), lambda frame: frame.start_ns // span_ns))

    def between(self, start_ns: int, end_ns: int) -> "Recording":
        """The same recording, but for the frames that lie wholly outside a span."""

        def within(contents: Contents) -> Contents:
            def frames() -> Iterator[Frame]:
                if contents.within:
                    return contents.within((start_ns, end_ns))
                return (f for f in takewhile(lambda f: f.start_ns < end_ns, contents.frames()) if f.end_ns > start_ns)

            return replace(contents, frames=frames, within=None)

        part = copy(self)
        part._files = [within(c) for c in self._files if c.start_ns < end_ns and c.end_ns > start_ns]
        return part

    def spans_ns(self) -> list[tuple[int, int]]:
        """Each file's start and end."""
        return [(c.start_ns, c.end_ns) for c in self._files]

    def excerpts(self, spans_ns: Sequence[tuple[int, int]]) -> Iterator[tuple[int, list[Frame]]]:
        """For each start and end, its index and the samples within it; earliest first, in one pass."""
        frames, held = self.frames(), list[Frame]()
        for index in sorted(range(len(spans_ns)), key=spans_ns.__getitem__):
            start_ns, end_ns = spans_ns[index]
            held = [frame for frame in held if frame.end_ns > start_ns]
            while (not held or held[-1].start_ns < end_ns) and (frame := next(frames, None)):
                held += [frame] * (frame.end_ns > start_ns)
            yield index, [part for frame in held if len((part := frame.between(start_ns, end_ns)).samples)]
