"""Each event's own waveforms, cut from the frames as they came."""

import logging
import shutil
from collections import deque
from pathlib import Path

import numpy as np

from edge.catalogue.arrays import position
from edge.catalogue.records import Event
from edge.service.store.archive import reserve_bytes
from edge.site.tables import Tables
from firmware_bridge.frames import NS, Channel, Frame
from firmware_bridge.wire.miniseed import pack

log = logging.getLogger("fracbox")
_CONTIGUOUS_SAMPLES = 0.1  # a frame that begins this near to the end of the last one continues it


def _seconds(frame: Frame) -> float:
    return len(frame.samples) / frame.rate_hz


def _joined(frames: list[Frame]) -> Frame:
    """Of frames of one channel that follow one another."""
    first = frames[0]
    samples = np.concatenate([frame.samples for frame in frames])
    return Frame(first.channel, first.start_ns, first.rate_hz, samples)


def last_arrival_ns(event: Event, tables: Tables) -> int:
    """The later of a located event's last pick and its last computed arrival, at any receiver."""
    longest_s = float(tables.times(position(event)[None]).max())
    return max([event.time_ns + round(longest_s * NS), *(pick.time_ns for pick in event.picks)])


class Waveforms:
    """Holds the latest frames in memory, and writes those of an event as miniSEED.

    Args:
        folder: gets a file EVENT_ID.mseed for each event.
        memory_s: how much of each channel is held.
        margin_s: how much a file holds before and after the event.
    """

    def __init__(self, folder: Path, memory_s: float, margin_s: float) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self._folder = folder
        self._memory_s = memory_s
        self._margin_ns = round(margin_s * NS)
        self._frames: dict[Channel, deque[Frame]] = {}
        self._held_s: dict[Channel, float] = {}
        self.unwritten = 0  # files

    def remember(self, frame: Frame) -> None:
        """Hold a frame of a channel that is in use, and drop that channel's oldest."""
        frames = self._frames.setdefault(frame.channel, deque())
        frames.append(frame)
        held_s = self._held_s.get(frame.channel, 0.0) + _seconds(frame)
        while held_s - _seconds(frames[0]) > self._memory_s:
            held_s -= _seconds(frames.popleft())
        self._held_s[frame.channel] = held_s

    def _cut(self, channel: Channel, first_ns: int, last_ns: int) -> list[Frame]:
        """One frame for each unbroken run of a channel's samples between two times, with no sample twice."""
        overlapping = [frame for frame in self._frames[channel] if frame.end_ns > first_ns and frame.start_ns < last_ns]
        runs: list[list[Frame]] = []
        reached_ns = first_ns
        for frame in sorted(overlapping, key=lambda frame: frame.start_ns):
            is_inside = reached_ns <= frame.start_ns and frame.end_ns <= last_ns
            part = frame if is_inside else frame.between(reached_ns, last_ns)
            if not len(part.samples):
                continue
            gap_samples = abs(part.start_ns - reached_ns) * part.rate_hz / NS
            if runs and gap_samples < _CONTIGUOUS_SAMPLES:
                runs[-1].append(part)
            else:
                runs.append([part])
            reached_ns = part.end_ns
        return [_joined(run) for run in runs]

    def keep(self, event: Event, tables: Tables) -> None:
        """Write an event's file, from its origin time to its last arrival, which `tables` give if it is not picked."""
        first_ns = min([event.time_ns, *(pick.time_ns for pick in event.picks)])
        self.keep_span(event.event_id, first_ns, last_arrival_ns(event, tables))

    def keep_span(self, name: str, first_ns: int, last_ns: int) -> None:
        """Write a file, unless the disk is all but full: the catalogue needs it more.

        Args:
            name: of the file, without its suffix.
            first_ns: the start, before the margin is added.
            last_ns: the end, likewise.
        """
        records: list[bytes] = []
        for channel in self._frames:
            for run in self._cut(channel, first_ns - self._margin_ns, last_ns + self._margin_ns):
                records += pack(run)
        data = b"".join(records)
        path = self._folder / f"{name}.mseed"
        partial = path.with_suffix(".partial")
        try:
            disk = shutil.disk_usage(self._folder)
            if disk.free - len(data) < reserve_bytes(disk.total) // 2:
                raise OSError(0, "the disk is nearly full")
            partial.write_bytes(data)
            partial.replace(path)
        except OSError as error:
            log.error("%s: not written: %s", path, error.strerror)
            self.unwritten += 1
