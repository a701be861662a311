"""Each event's own waveforms, cut from the frames as they came."""

import logging
import shutil
from collections import deque
from pathlib import Path

import numpy as np

from edge.catalogue.records import Event
from edge.service.store.archive import RESERVE_BYTES
from firmware_bridge.frames import NS, Channel, Frame
from firmware_bridge.wire.miniseed import pack

log = logging.getLogger("fracbox")


class Waveforms:
    """Remembers `memory_s` of frames, and writes `folder/EVENT_ID.mseed` with `margin_s` around the picks."""

    def __init__(self, folder: Path, memory_s: float, margin_s: float) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self._folder, self._memory_s, self._margin_ns = folder, memory_s, round(margin_s * NS)
        self._frames: dict[Channel, deque[Frame]] = {}
        self._seconds: dict[Channel, float] = {}
        self.unwritten = 0

    def remember(self, frame: Frame) -> None:
        """Take a frame of a channel that is in use."""
        frames = self._frames.setdefault(frame.channel, deque())
        frames.append(frame)
        seconds = self._seconds.get(frame.channel, 0.0) + len(frame.samples) / frame.rate_hz
        while seconds - (oldest := len(frames[0].samples) / frames[0].rate_hz) > self._memory_s:
            seconds -= oldest
            frames.popleft()
        self._seconds[frame.channel] = seconds

    def _cut(self, channel: Channel, first_ns: int, last_ns: int) -> list[Frame]:
        runs: list[list[Frame]] = []
        near = [f for f in self._frames[channel] if f.end_ns > first_ns and f.start_ns < last_ns]
        reached_ns = first_ns
        for frame in sorted(near, key=lambda f: f.start_ns):
            whole = reached_ns <= frame.start_ns and frame.end_ns <= last_ns
            part = frame if whole else frame.between(reached_ns, last_ns)
            if not len(part.samples):
                continue
            if runs and abs(part.start_ns - reached_ns) * part.rate_hz < 0.1 * NS:
                runs[-1].append(part)
            else:
                runs.append([part])
            reached_ns = part.end_ns
        return [
            Frame(channel, run[0].start_ns, run[0].rate_hz, np.concatenate([part.samples for part in run]))
            for run in runs
        ]

    def keep(self, event: Event) -> None:
        """Write an event's file."""
        times = [pick.time_ns for pick in event.picks]
        self.keep_span(event.event_id, min(event.time_ns, *times), max(times))

    def keep_span(self, name: str, first_ns: int, last_ns: int) -> None:
        """Write `name`.mseed, unless the disk is all but full: the catalogue needs it more."""
        first_ns, last_ns = first_ns - self._margin_ns, last_ns + self._margin_ns
        data = b"".join(
            record for channel in self._frames for run in self._cut(channel, first_ns, last_ns) for record in pack(run)
        )
        path = self._folder / f"{name}.mseed"
        try:
            disk = shutil.disk_usage(self._folder)
            if disk.free - len(data) < min(RESERVE_BYTES, disk.total // 10) // 2:
                raise OSError(0, "the disk is nearly full")
            path.with_suffix(".partial").write_bytes(data)
            path.with_suffix(".partial").replace(path)
        except OSError as error:
            log.error("%s: not written: %s", path, error.strerror)
            self.unwritten += 1
