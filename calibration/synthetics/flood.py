"""Floods of small events, which come so fast that their waves overlap."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from calibration.synthetics.large import large_quake
from calibration.synthetics.recordings import Simulation
from edge.site.site import Site
from firmware_bridge.frames import NS, Frame

_B_VALUE = 1.0  # of the Gutenberg-Richter law
_INSIDE = 0.3  # of the volume's sides, by which a source may lie from its middle
_FULL_SCALE = 2**23 - 1  # counts
_COMPONENTS = "12Z"  # the endings of the channels' codes, in the order of a simulation's counts


@dataclass(frozen=True)
class Flood:
    """Events at random times, with magnitudes that follow the Gutenberg-Richter law between two limits."""

    events_per_s: float = 8.0
    least_mw: float = -1.8
    most_mw: float = -0.45

    def add_to(self, simulation: Simulation, start_s: float, end_s: float) -> None:
        """Add the events between two times from the start of a simulation."""
        rng = simulation.rng
        site = simulation.site
        middle_m = site.volume_m.mean(axis=0)
        sides_m = np.ptp(site.volume_m, axis=0)
        count = round(self.events_per_s * (end_s - start_s))
        for time_s in np.sort(rng.uniform(start_s, end_s, count)).tolist():
            position_m = middle_m + sides_m * rng.uniform(-_INSIDE, _INSIDE, 3)
            above_least = rng.exponential(1 / (_B_VALUE * np.log(10)))
            mw = min(self.least_mw + above_least, self.most_mw)
            simulation.add(large_quake(site, time_s, position_m, mw, rng))

    def over(self, frames: list[Frame], site: Site, span_s: tuple[float, float], seed: int) -> list[Frame]:
        """A recording with a flood added to it.

        Args:
            frames: the recording, at one sample rate, with channels whose codes end in 1, 2 and Z.
            site: where it was made.
            span_s: the flood's start and end, from the start of the recording.
            seed: of all that is random.
        """
        start_ns = min(frame.start_ns for frame in frames)
        seconds = (max(frame.end_ns for frame in frames) - start_ns) / NS
        simulation = Simulation(site, frames[0].rate_hz, seconds, seed, start_ns=start_ns, causal=True)
        simulation.counts[:] = 0  # the recording has noise of its own
        self.add_to(simulation, *span_s)
        return list(_superposed(frames, simulation))


def _superposed(frames: Iterable[Frame], simulation: Simulation) -> Iterator[Frame]:
    """Each frame with a simulation's counts added. A dead channel stays dead, and a clipped sample stays clipped."""
    names = simulation.site.receivers.names
    for frame in frames:
        trace = simulation.counts[names.index(frame.channel.station), _COMPONENTS.index(frame.channel.code[-1])]
        first = round((frame.start_ns - simulation.start_ns) / NS * frame.rate_hz)
        added = trace[first : first + len(frame.samples)]
        is_recording = (np.abs(frame.samples) < _FULL_SCALE) & frame.samples.any()
        counts = np.clip(np.rint(frame.samples + added * is_recording), -_FULL_SCALE - 1, _FULL_SCALE)
        yield replace(frame, samples=counts.astype(np.int32))
