"""The digitizers' clocks against each other and against the box's, and a clock that no jump can move."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median_low

from firmware_bridge.frames import NS, Frame

_OFF_S = 10.0  # beyond a frame's own length, by which the stamps may differ from the box's clock
_APART_S = 0.4  # likewise, by which a station's may differ from those of the others on its port
_LATELY_S, _LASTING_S = 3.0, 2.0
_MOST_STATIONS = 2048  # a noisy line invents names without end


def duration(seconds: float) -> str:
    """For people."""
    for unit, length_s in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if abs(seconds) >= 2 * length_s:
            return f"{abs(seconds) / length_s:.0f} {unit}"
    return f"{abs(seconds):.{2 if abs(seconds) < 0.1 else 1}f} s"


def _off(seconds: float) -> str:
    return f"{duration(seconds)} {'ahead of' if seconds > 0 else 'behind'}"


@dataclass
class _Station:
    """Times are monotonic."""

    port: int
    end_ns: int
    heard_at: float
    in_step_at: float
    doubtful_at: float = -_LATELY_S
    apart_s: float = 0.0


class Clocks:
    """One thread tells it of frames, and any may ask. `patience_s` is by how much one port may trail another."""

    def __init__(self, patience_s: float) -> None:
        self._patience_s, self._frame_s = patience_s, 0.0
        self._stations: dict[str, _Station] = {}
        self.offset_s: float | None = None  # the array's stamps minus the box's clock

    def hear(self, frames_by_port: Sequence[Sequence[Frame]]) -> None:
        """Take the frames that have just come."""
        now = time.monotonic()
        if len(self._stations) > _MOST_STATIONS:
            self._stations = {}
        for port, frames in enumerate(frames_by_port):
            for frame in frames:
                if (station := self._stations.get(frame.channel.station)) is None:
                    station = self._stations[frame.channel.station] = _Station(port, 0, now, now)
                if now - station.heard_at > _LATELY_S + self._frame_s:
                    station.in_step_at = now
                station.port, station.end_ns, station.heard_at = port, frame.end_ns, now
                if frame.doubtful_time:
                    station.doubtful_at = now
            self._frame_s = max([self._frame_s, *((frame.end_ns - frame.start_ns) / NS for frame in frames[-3:])])
        self._compare(now)

    def _lately(self, now: float) -> dict[str, _Station]:
        return {
            name: its for name, its in self._stations.copy().items() if now - its.heard_at < _LATELY_S + self._frame_s
        }

    def _compare(self, now: float) -> None:
        stations = list(self._lately(now).values())
        array_ns = median_low(station.end_ns for station in stations)
        self.offset_s = (array_ns - time.time_ns()) / NS
        for port in {station.port for station in stations}:
            mates = [station for station in stations if station.port == port]
            port_ns = median_low(station.end_ns for station in mates)
            port_in_step = abs(port_ns - array_ns) / NS < self._patience_s + self._frame_s
            for station in (station for station in mates if station.heard_at == now):
                station.apart_s = (station.end_ns - (port_ns if port_in_step else array_ns)) / NS
                if port_in_step and abs(station.apart_s) < _APART_S + self._frame_s:
                    station.in_step_at = now

    def faults(self) -> list[str]:
        """In words."""
        now = time.monotonic()
        stations, faults = self._lately(now), []
        if stations and self.offset_s is not None and abs(self.offset_s) > _OFF_S + self._frame_s:
            faults.append(f"the digitizer's clock is {_off(self.offset_s)} the box's")
        if doubtful := [name for name, its in stations.items() if now - its.doubtful_at < _LATELY_S + self._frame_s]:
            faults.append(
                f"the digitizer doubts its own clock on {', '.join(doubtful[:8])}{' ...' * (len(doubtful) > 8)}"
            )
        strays = [(name, its) for name, its in stations.items() if its.heard_at - its.in_step_at > _LASTING_S]
        return faults + [f"the clock of {name} is {_off(its.apart_s)} the others" for name, its in strays[:8]]


@dataclass(frozen=True)
class Steady:
    """The time that has surely passed. It runs with the samples, and across a jump only as far as the box's does."""

    steady_ns: int = 0
    data_ns: int = 0  # the stamp of the last sample that was examined; zero if none has been
    wall_ns: int = 0  # the box's clock then

    def now_ns(self) -> int:
        """What the digitizer's clock should show now, whether or not samples arrive."""
        return self.data_ns + time.time_ns() - self.wall_ns

    def after(self, data_ns: int, examined_ns: int) -> "Steady":
        """When `examined_ns` more of samples have been examined, the last of them stamped `data_ns`."""
        wall_ns = time.time_ns()
        if not self.data_ns:
            return Steady(data_ns, data_ns, wall_ns)
        stamped_ns = data_ns - self.data_ns
        if abs(stamped_ns - examined_ns) < NS // 1000:
            return Steady(self.steady_ns + stamped_ns, data_ns, wall_ns)
        surely_ns = max(min(stamped_ns, wall_ns - self.wall_ns), examined_ns)
        return Steady(self.steady_ns + surely_ns, data_ns, wall_ns)
