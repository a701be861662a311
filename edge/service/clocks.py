"""Checks of the digitizers' clocks, against each other and against the box's."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median_low

from edge.service.text import MOST_NAMES, duration, first_names
from firmware_bridge.frames import MAX_RECEIVERS, NS, Frame

# The length of a frame is added to each of the next three.
_MOST_OFFSET_S = 10.0  # of the array's time stamps from the box's clock
_MOST_APART_S = 0.4  # of a station's time stamps from those of the others on its port
_RECENT_S = 3.0  # since a station's last frame, within which it is checked
_LASTING_S = 2.0  # for which a station must be out of step before it is reported
_MOST_STATIONS = 2 * MAX_RECEIVERS  # a noisy line gives new names without end
_FRAMES_MEASURED = 3  # the last of each batch, whose lengths are taken


def _ahead_or_behind(offset_s: float) -> str:
    direction = "ahead of" if offset_s > 0 else "behind"
    return f"{duration(offset_s)} {direction}"


@dataclass
class _Station:
    """The clock of one station. Times that end in `_at` are monotonic."""

    port: int
    end_ns: int  # the time stamp of its last frame's end
    last_frame_at: float
    in_step_at: float  # when it last agreed with the others
    flagged_at: float = -_RECENT_S  # when its digitizer last flagged the time as unreliable
    apart_s: float = 0.0  # its time stamps minus the others'


class Clocks:
    """One thread adds frames, and any may ask. `patience_s` is by how much one port may trail another."""

    def __init__(self, patience_s: float) -> None:
        self.offset_s: float | None = None  # the array's time stamps minus the box's clock
        self._patience_s = patience_s
        self._frame_s = 0.0  # the length of the longest frames
        self._stations: dict[str, _Station] = {}

    def add_frames(self, frames_by_port: Sequence[Sequence[Frame]]) -> None:
        """Take the frames that have just arrived. There must be at least one."""
        now = time.monotonic()
        if len(self._stations) > _MOST_STATIONS:
            self._stations = {}
        for port, frames in enumerate(frames_by_port):
            for frame in frames:
                self._add_frame(frame, port, now)
            for frame in frames[-_FRAMES_MEASURED:]:
                self._frame_s = max(self._frame_s, (frame.end_ns - frame.start_ns) / NS)
        self._compare(now)

    def faults(self) -> list[str]:
        """A message for each clock that is wrong now."""
        now = time.monotonic()
        stations = self._recent_stations(now)
        faults = []
        if stations and self.offset_s is not None and abs(self.offset_s) > _MOST_OFFSET_S + self._frame_s:
            faults.append(f"the digitizer's clock is {_ahead_or_behind(self.offset_s)} the box's")

        flagged = [name for name, station in stations.items() if self._is_recent(station.flagged_at, now)]
        if flagged:
            faults.append(f"the digitizer flags its own clock as unreliable on {first_names(flagged)}")

        out_of_step = [
            f"the clock of {name} is {_ahead_or_behind(station.apart_s)} the others"
            for name, station in stations.items()
            if station.last_frame_at - station.in_step_at > _LASTING_S
        ]
        return faults + out_of_step[:MOST_NAMES]

    def _is_recent(self, moment: float, now: float) -> bool:
        return now - moment < _RECENT_S + self._frame_s

    def _recent_stations(self, now: float) -> dict[str, _Station]:
        stations = self._stations.copy()  # another thread may be adding one
        return {name: station for name, station in stations.items() if self._is_recent(station.last_frame_at, now)}

    def _add_frame(self, frame: Frame, port: int, now: float) -> None:
        station = self._stations.get(frame.channel.station)
        if station is None:
            station = _Station(port, end_ns=0, last_frame_at=now, in_step_at=now)
            self._stations[frame.channel.station] = station
        if not self._is_recent(station.last_frame_at, now):
            station.in_step_at = now
        station.port = port
        station.end_ns = frame.end_ns
        station.last_frame_at = now
        if frame.doubtful_time:
            station.flagged_at = now

    def _compare(self, now: float) -> None:
        """Compare each station that has just delivered with its port, or with the array if the whole port is off."""
        stations = list(self._recent_stations(now).values())
        array_ns = median_low(station.end_ns for station in stations)
        self.offset_s = (array_ns - time.time_ns()) / NS
        for port in {station.port for station in stations}:
            on_port = [station for station in stations if station.port == port]
            port_ns = median_low(station.end_ns for station in on_port)
            is_port_in_step = abs(port_ns - array_ns) / NS < self._patience_s + self._frame_s
            reference_ns = port_ns if is_port_in_step else array_ns
            for station in on_port:
                if station.last_frame_at != now:
                    continue
                station.apart_s = (station.end_ns - reference_ns) / NS
                if is_port_in_step and abs(station.apart_s) < _MOST_APART_S + self._frame_s:
                    station.in_step_at = now
